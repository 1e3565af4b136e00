"""Things in usable data that would mislead the model or its reader. None of them refuses a file."""
