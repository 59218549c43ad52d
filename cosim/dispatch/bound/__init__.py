"""A Lagrangian lower bound on the global optimum of a dispatch problem."""
