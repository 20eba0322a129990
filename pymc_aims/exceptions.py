"""The warning class that the package uses."""


class AIMSWarning(UserWarning):
    """The run may be wrong or is unfinished. The message says what failed and what to change.

    Examples
    --------
    >>> warnings.simplefilter("error", pm_aims.AIMSWarning)  # Raise if a run may be wrong.
    """
