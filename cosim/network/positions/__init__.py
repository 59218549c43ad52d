"""Regulator taps and capacitor steps: what they are, who moves them, and the flow under them."""
