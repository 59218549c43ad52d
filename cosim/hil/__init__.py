"""Hardware in the loop: a SunSpec Modbus TCP gateway between the plant and outside equipment."""
