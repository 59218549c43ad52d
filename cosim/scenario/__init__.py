"""What the user asked for: the scenario file, its profiles and forecasts."""
