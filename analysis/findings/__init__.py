"""The rules by which a fit is judged, each beside its code and its text."""
