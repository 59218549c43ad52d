"""The feeder, its readers and its power flows. Values are per unit."""
