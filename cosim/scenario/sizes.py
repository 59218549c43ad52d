"""The largest inputs that are read. Anything larger is refused at once."""

MAX_TOML_BYTES = 20_000_000  # the most devices, with every default written out
MAX_TABLE_BYTES = 250_000_000
MAX_TABLE_CELLS = 50_000_000  # in one file, and in a run's profiles once they are on its steps
MAX_TIMED_ROWS = 15_000_000  # in a profile's file that has times
MAX_TABLE_COLUMNS = 100_000
MAX_DEVICES = 20_000
MAX_FLEETS = 100
MAX_SESSIONS = 1_000_000  # of all EVs, from files
MAX_STEPS = 3_000_000
MAX_HORIZON_ROWS = 3_000
