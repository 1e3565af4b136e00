"""Step methods for `pm.sample`, the search for modes, and the naming of regimes."""
