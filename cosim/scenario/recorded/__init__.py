"""Profiles from files, as their publishers export them.

`publishers` opens a file as a table. `time_columns` finds its times, `clock_reader` reads them,
and `stamps` puts them on the run's clock. `recording` chooses a series, `series` checks it, and
`from_file` gives its value at each step, in the unit that the profile needs.
"""
