"""The dispatch problem, its methods and the receding-horizon controller."""
