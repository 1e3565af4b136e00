"""What is raised when the input, and not the program, is at fault."""


class InputError(ValueError):
    """A file, option or model that cannot be used. The message says why, and what would work.

    Examples
    --------
    >>> try:
    ...     rc.load("absent.nc")
    ... except rc.InputError as error:
    ...     print(str(error)[:15])
    There is no fit
    """


class UnknownOption(InputError, TypeError):
    """A keyword that a call passes on, and that nothing takes."""
