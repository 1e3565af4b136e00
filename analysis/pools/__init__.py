"""LGD pools: a scorecard, its bands, and both in SQL."""
