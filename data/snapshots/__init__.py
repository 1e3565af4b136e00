"""From a row for each account and reporting date to a `Ledger`."""
