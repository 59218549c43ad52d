"""Cone relaxations of balanced radial feeders."""
