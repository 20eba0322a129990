"""What a call is busy with outside its levels. The progress display shows it, if there is one."""

from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def tell(text: str) -> None:
    if (show := listener.get()) is not None:
        show(text)
