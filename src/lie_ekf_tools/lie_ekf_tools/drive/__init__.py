"""One cleaned drive as arrays, for `init`, `check` and `survey`."""
