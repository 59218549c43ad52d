"""Messages, and the supervisor of the broker and federates."""
