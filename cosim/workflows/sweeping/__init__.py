"""The parts of `cosim sweep`: which runs there are, where they run, and their table."""
