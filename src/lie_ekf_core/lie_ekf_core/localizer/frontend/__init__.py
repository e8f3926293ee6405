"""From messages to checked samples, and from those of the IMU and the wheels to records."""
