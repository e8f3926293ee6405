"""What a bag says of its own sensors, for `init`, `check` and `calibrate`."""
