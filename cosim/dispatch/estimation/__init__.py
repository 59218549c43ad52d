"""The state estimator: what a few readings and the forecasts say of the whole feeder."""
