"""Which sensor is wrong: a bank of fault models, its witnesses, and its verdict on each record."""
