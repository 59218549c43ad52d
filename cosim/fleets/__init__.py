"""A scenario's devices, whether it writes each one out, names a table, or gives a rule."""
