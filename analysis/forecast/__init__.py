"""The conditions of periods, past and future, and a book's loans under them."""
