"""What `adjust="auto"` learns from a stream's past: units, cycles and serial dependence."""
