"""The plots, and the HTML page."""
