"""Measure in fresh processes, and print tables."""

import logging
import math
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def quiet() -> None:
    logging.getLogger("pymc").disabled = True
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")


def peak_megabytes() -> float:
    if sys.platform == "linux":  # where `getrusage` counts the parent's peak too
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _stream(function, arguments, sender) -> None:
    quiet()
    for item in function(*arguments):
        sender.send(item)


def in_process(function: Callable[..., Iterator], *arguments, limit: float | None = None) -> list:
    """What a generator yields in a new process, within `limit` seconds of its first item."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_stream, args=(function, arguments, sender))
    process.start()
    sender.close()
    items, deadline = [], None
    try:
        while receiver.poll(deadline and max(deadline - time.monotonic(), 0)):
            items.append(receiver.recv())
            deadline = deadline or (limit and time.monotonic() + limit)
    except EOFError:
        process.join()
        if process.exitcode:
            raise RuntimeError(f"{function.__name__}{arguments} failed") from None
    finally:
        process.kill()
        process.join()
    return items


def print_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    header = list(header)
    print(f"| {' | '.join(header)} |\n|---{'|--:' * (len(header) - 1)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def rounded(value: float, digits: int = 2) -> str:
    """To so many significant digits, without an exponent."""
    return "-" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):,.10g}"
