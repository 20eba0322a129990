"""Show each chain's level, β and acceptance: live in a terminal or notebook, or in a log."""

import os
import time
from collections.abc import Sequence
from datetime import timedelta
from math import log
from typing import Any

from rich import box
from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.theme import Theme

from pymc_aims.checkpoint.progress import Progress
from pymc_aims.core.state import Chain
from pymc_aims.utils import status

COLUMNS = ("Level", "Beta", "Local acc.", "Global acc.", "Evaluations", "Elapsed")
REFRESH = 0.1  # seconds between redraws
LOG_INTERVAL = 10.0  # seconds between a chain's lines in a log


def _stage(chain: Chain) -> tuple[int, int, int]:
    return chain.evaluations, len(chain.statistics), chain.n_draws


class Display:
    """A listener to the runs' progress. As a context, it also shows the call's `status`."""

    def __init__(self, theme: Theme | None) -> None:
        self.console, self.owner = Console(theme=theme), os.getpid()
        self.started = self.drawn = time.monotonic()
        self.rows: dict[int, tuple[Chain, float]] = {}  # each chain, and when it last moved
        self.logged: dict[int, float] = {}
        self.handle: Any = None

    def __enter__(self) -> "Display":
        self._token = status.listener.set(self._tell)
        return self

    def __exit__(self, *exception: object) -> None:
        status.listener.reset(self._token)
        self.finish()

    @property
    def _plain(self) -> bool:
        return not (self.console.is_jupyter or self.console.is_interactive)

    def _tell(self, text: str) -> None:
        """A chain's own process would write across a live table, and so may write only to a log."""
        if self._plain or (self.console.is_jupyter and os.getpid() == self.owner):
            print(text, file=self.console.file, flush=True)
        elif os.getpid() == self.owner:
            self.console.print(text, markup=False, highlight=False)

    def _cells(self, chain: Chain, when: float) -> list[str]:
        last = chain.statistics[-1] if chain.statistics else {}
        rates = (last.get(f"{kind}_accept_rate") for kind in ("local", "global"))
        level = str(len(chain.statistics) - 1) if last else "-"
        return [
            level + (f" (try {chain.attempt + 1})" if chain.attempt else ""),
            f"{chain.beta:.3g}",
            *("-" if rate is None else f"{rate:.2f}" for rate in rates),
            f"{chain.evaluations:,}",
            str(timedelta(seconds=int(when - self.started))),
        ]

    def _table(self) -> Table:
        table = Table(
            "Progress", *COLUMNS, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True
        )
        for chain, when in self.rows.values():
            # β grows about geometrically, so the bar follows its logarithm.
            first = chain.statistics[1]["beta"] / 2 if chain.beta else 1.0
            done = 1 - log(chain.beta) / log(first) if chain.beta else 0.0
            table.add_row(ProgressBar(1.0, done, width=14), *self._cells(chain, when))
        return table

    def _draw(self) -> None:
        if self.console.is_jupyter:
            from IPython.display import display

            if self.handle is None:
                self.handle = display(self._table(), display_id=True)
            else:
                self.handle.update(self._table())
        elif self.console.is_interactive:
            if self.handle is None:
                # No thread refreshes it, since the chains' processes may be forked from this one.
                self.handle = Live(
                    console=self.console,
                    auto_refresh=False,
                    redirect_stderr=False,
                    redirect_stdout=False,
                )
                self.handle.start()
            self.handle.update(self._table(), refresh=True)
        self.drawn = time.monotonic()

    def _log(self, number: int, chain: Chain, now: float) -> None:
        if chain.draws is not None or now - self.logged.get(number, -LOG_INTERVAL) >= LOG_INTERVAL:
            cells = zip(COLUMNS, self._cells(chain, now), strict=True)
            line = ", ".join(f"{name.lower()} {cell}" for name, cell in cells)
            print(f"AIMS chain {number}: {line}", file=self.console.file, flush=True)
            self.logged[number] = now

    def __call__(self, progress: Sequence[Progress]) -> None:
        now = time.monotonic()
        urgent = self.handle is None
        for number, chain in enumerate(each.billed() for each in progress):
            if number not in self.rows or _stage(self.rows[number][0]) != _stage(chain):
                self.rows[number] = chain, now
                urgent |= chain.draws is not None
                if self._plain and chain.evaluations:
                    self._log(number, chain, now)
        if urgent or now - self.drawn > REFRESH:
            self._draw()

    def finish(self) -> None:
        """Leave the table as it stands. Further progress starts another."""
        if self.handle is not None:
            self._draw()
        if isinstance(self.handle, Live):
            self.handle.stop()
        self.handle, self.rows = None, {}
