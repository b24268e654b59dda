"""For each kind of input: its samples and its preprocessing."""
