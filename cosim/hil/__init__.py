"""The SunSpec Modbus gateway."""
