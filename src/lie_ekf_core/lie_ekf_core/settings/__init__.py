"""What a fleet file says, and how each value is read. Internal: use `lie_ekf_core.fleet`."""
