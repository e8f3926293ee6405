"""Teams: each robot runs one filter over itself and its teammates, on the records that they send."""
