"""The model: its PyMC declaration, its priors and its compiled likelihood."""
