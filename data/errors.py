"""What is raised when the input, and not the program, is at fault."""


class InputError(ValueError):
    """A file, option or model that cannot be used. The message says why, and what would work."""


class RecoveryWarning(UserWarning):
    """Something that changes how the results should be read."""
