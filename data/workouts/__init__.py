"""Workouts: when they ended, those still open, and the ledger of their cash."""
