"""Taps and capacitors in the controller: scheduled by it, or foreseen under local control."""
