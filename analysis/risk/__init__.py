"""Risk figures: sums over a book's law under the conditions of some periods."""
