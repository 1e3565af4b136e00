"""What each optional part of the model adds to the results."""
