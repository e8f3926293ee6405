"""What is believed: zero-velocity updates, the fault models, and relocalization."""
