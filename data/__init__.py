"""Reading, checking and simulating loans. Nothing here imports PyMC."""
