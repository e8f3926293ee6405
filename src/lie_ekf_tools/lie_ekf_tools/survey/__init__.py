"""`lie-ekf survey`: a site and its robots, measured by one least-squares fit to whole drives."""
