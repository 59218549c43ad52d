"""Cone relaxations of the optimal power flow on balanced radial feeders."""
