"""Method `reduced`: a sequence of cone programs over the set-points alone."""
