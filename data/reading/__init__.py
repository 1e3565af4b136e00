"""From a table to `Loans`, and from new rows to a book to score."""
