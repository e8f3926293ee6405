"""A file for each sensor: checks, clocks, frames and units. Out come clean samples."""
