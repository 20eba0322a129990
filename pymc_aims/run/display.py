"""Show each chain's level, β and acceptance: live in a terminal or notebook, or in a log."""

import os
import time
from collections.abc import Iterable, Sequence
from datetime import timedelta
from math import log
from typing import Any

import rich.progress
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Task, TextColumn
from rich.table import Column, Table
from rich.theme import Theme

from pymc_aims.checkpoint.progress import Progress
from pymc_aims.core.state import Chain
from pymc_aims.utils import status

COLUMNS = ("Level", "Beta", "Local acc.", "Global acc.", "Evaluations", "Elapsed")
BAR_WIDTH = 14  # In characters, so that the table fits in 80 columns.
# The table is redrawn at most once in this many seconds, unless a chain starts or finishes.
REDRAW_INTERVAL = 0.1
# An unfinished chain writes at most one line to a log in this many seconds.
LOG_INTERVAL = 10.0


def _stage(chain: Chain) -> tuple[int, int, int]:
    """Return the counts whose change means that a chain's row must be updated."""
    return chain.evaluations, len(chain.statistics), chain.n_draws


def _fraction_done(chain: Chain) -> float:
    """Return the length of a chain's bar. β grows about geometrically, so it follows log β."""
    if not chain.beta:
        return 0.0
    # The bar runs from half of the first positive β to 1, so that the first level shows progress.
    return 1 - log(chain.beta) / log(chain.statistics[1]["beta"] / 2)


class _ChainBars(rich.progress.Progress):
    """Progress bars under a header. Each task's field `cells` has its texts for the `COLUMNS`."""

    def __init__(self, console: Console) -> None:
        texts = (
            TextColumn(f"{{task.fields[cells][{k}]}}", table_column=Column(name))
            for k, name in enumerate(COLUMNS)
        )
        super().__init__(
            BarColumn(BAR_WIDTH, table_column=Column("Progress")),
            *texts,
            console=console,
            # There is no refresh thread, since the chains' processes may be forked from this one.
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    def make_tasks_table(self, tasks: Iterable[Task]) -> Table:
        table = super().make_tasks_table(tasks)
        table.show_header, table.box = True, box.SIMPLE_HEAD
        return table


class Display:
    """Shows the chains' progress. It is one of the listeners of `ChainSet`.

    While it is open as a context manager, it also prints the messages of `utils.status`.
    """

    def __init__(self, theme: Theme | None) -> None:
        self.console = Console(theme=theme)
        self.parent_pid = os.getpid()
        self.started = self.last_drawn = time.monotonic()
        self.bars = _ChainBars(self.console)
        self.stages: dict[int, tuple[int, int, int]] = {}  # What each chain's row shows.
        self.logged: dict[int, float] = {}  # When each chain's last line went to the log.
        self.notebook_output: Any = None

    def __enter__(self) -> "Display":
        self._token = status.listener.set(self._print_status)
        return self

    def __exit__(self, *exception: object) -> None:
        status.listener.reset(self._token)
        self.finish()

    @property
    def _writes_to_log(self) -> bool:
        """Whether the output goes to a file or a pipe, where a table cannot be redrawn."""
        return not (self.console.is_jupyter or self.console.is_interactive)

    def _print_status(self, text: str) -> None:
        """Print a status message.

        A child process prints only to a log, since its text would corrupt a live table.
        """
        if self._writes_to_log or (self.console.is_jupyter and os.getpid() == self.parent_pid):
            print(text, file=self.console.file, flush=True)
        elif os.getpid() == self.parent_pid:
            self.console.print(text, markup=False, highlight=False)

    def _cells(self, chain: Chain, when: float) -> list[str]:
        """Return a chain's text for each of the `COLUMNS`, at the monotonic time `when`."""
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

    def _draw(self) -> None:
        """Redraw the table in a notebook or a terminal."""
        if self.console.is_jupyter:
            # Rich's own live display needs ipywidgets in a notebook, which may not be installed.
            from IPython.display import display

            if self.notebook_output is None:
                self.notebook_output = display(self.bars.get_renderable(), display_id=True)
            else:
                self.notebook_output.update(self.bars.get_renderable())
        elif self.console.is_interactive:
            self.bars.start()
            self.bars.refresh()
        self.last_drawn = time.monotonic()

    def _log(self, number: int, chain: Chain, now: float) -> None:
        """Print a line for a chain if it has finished, or if its last line is old enough."""
        if chain.draws is not None or now - self.logged.get(number, -LOG_INTERVAL) >= LOG_INTERVAL:
            cells = zip(COLUMNS, self._cells(chain, now), strict=True)
            line = ", ".join(f"{name.lower()} {cell}" for name, cell in cells)
            print(f"AIMS chain {number}: {line}", file=self.console.file, flush=True)
            self.logged[number] = now

    def __call__(self, progress: Sequence[Progress]) -> None:
        """Update the rows of the chains that have changed, and redraw the table if that is due."""
        now = time.monotonic()
        must_redraw = not self.stages
        for number, chain in enumerate(each.with_pending_evaluations() for each in progress):
            if self.stages.get(number) == _stage(chain):
                continue
            cells = self._cells(chain, now)
            if number not in self.stages:
                self.bars.add_task("", total=1.0, cells=cells)
            self.bars.update(
                self.bars.task_ids[number], completed=_fraction_done(chain), cells=cells
            )
            self.stages[number] = _stage(chain)
            must_redraw |= chain.draws is not None
            if self._writes_to_log and chain.evaluations:
                self._log(number, chain, now)
        if must_redraw or now - self.last_drawn > REDRAW_INTERVAL:
            self._draw()

    def finish(self) -> None:
        """Draw the table for the last time. Any further progress starts a new table."""
        if self.stages:
            self._draw()
        if self.bars.live.is_started:
            self.bars.stop()
        self.bars = _ChainBars(self.console)
        self.stages = {}
        self.notebook_output = None
