"""Profiles from files, as their publishers export them.

`publishers` opens a file as a table. `time_columns` finds its times, `file_clock` reads them, and
`stamps` puts them on the run's clock. `recording` then gives one series, and `from_file`
its values at each step, in the unit that the profile needs.
"""
