"""A fitted model in plain arrays: its draws, the conditions of its periods, and a loan's law."""
