"""A list of defaults with a ledger of their cash flows."""
