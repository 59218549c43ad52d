"""Run folders, their validation and their reports."""
