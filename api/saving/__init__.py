"""Fits and results on disk."""
