"""Feeders from OpenDSS models. The engine compiles them; nothing here parses an element."""
