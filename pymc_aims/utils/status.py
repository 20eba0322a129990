"""Tell the progress display, if there is one, about work such as compiling or preparing a run."""

from collections.abc import Callable
from contextvars import ContextVar

# The function that shows a status, which the progress display sets while it is open.
listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def show_status(text: str) -> None:
    """Show `text` as the current status. Do nothing if there is no progress display."""
    if (show := listener.get()) is not None:
        show(text)
