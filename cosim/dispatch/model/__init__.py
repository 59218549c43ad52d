"""The dispatch problem of one horizon, in no solver's terms. Methods and the bound translate it."""
