"""The back-test's baselines and scores."""
