"""Teams: each robot runs one filter over itself and its teammates, on their records."""
