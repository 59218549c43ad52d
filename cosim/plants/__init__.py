"""The simulated feeder that set-points act on."""
