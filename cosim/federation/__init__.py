"""What the federates agree on, and the supervisor that starts and stops them."""
