"""What is raised when the input, and not the program, is at fault."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from recoverycycle.data.findings import Finding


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


class RecoveryWarning(UserWarning):
    """Something that changes how the results should be read.

    Attributes
    ----------
    finding : Finding
        The same as a record, with its ``code``.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=rc.RecoveryWarning):
    ...     table = static.downturn()
    """

    finding: "Finding"
