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
REFRESH = 0.1  # seconds between redraws
LOG_INTERVAL = 10.0  # seconds between a chain's lines in a log


def _stage(chain: Chain) -> tuple[int, int, int]:
    return chain.evaluations, len(chain.statistics), chain.n_draws


def _fraction_done(chain: Chain) -> float:
    """Return the length of a chain's bar. β grows about geometrically, so it follows log β."""
    if not chain.beta:
        return 0.0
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
    """A listener to the runs' progress. As a context, it also shows the call's `status`."""

    def __init__(self, theme: Theme | None) -> None:
        self.console, self.owner = Console(theme=theme), os.getpid()
        self.started = self.drawn = time.monotonic()
        self.bars = _ChainBars(self.console)
        self.stages: dict[int, tuple[int, int, int]] = {}  # What each chain's row shows.
        self.logged: dict[int, float] = {}  # When each chain's last line went to the log.
        self.notebook_output: Any = None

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

    def _draw(self) -> None:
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
        self.drawn = time.monotonic()

    def _log(self, number: int, chain: Chain, now: float) -> None:
        if chain.draws is not None or now - self.logged.get(number, -LOG_INTERVAL) >= LOG_INTERVAL:
            cells = zip(COLUMNS, self._cells(chain, now), strict=True)
            line = ", ".join(f"{name.lower()} {cell}" for name, cell in cells)
            print(f"AIMS chain {number}: {line}", file=self.console.file, flush=True)
            self.logged[number] = now

    def __call__(self, progress: Sequence[Progress]) -> None:
        now = time.monotonic()
        urgent = not self.stages
        for number, chain in enumerate(each.billed() for each in progress):
            if self.stages.get(number) == _stage(chain):
                continue
            cells = self._cells(chain, now)
            if number not in self.stages:
                self.bars.add_task("", total=1.0, cells=cells)
            self.bars.update(
                self.bars.task_ids[number], completed=_fraction_done(chain), cells=cells
            )
            self.stages[number] = _stage(chain)
            urgent |= chain.draws is not None
            if self._plain and chain.evaluations:
                self._log(number, chain, now)
        if urgent or now - self.drawn > REFRESH:
            self._draw()

    def finish(self) -> None:
        """Leave the table as it stands. Further progress starts another."""
        if self.stages:
            self._draw()
        if self.bars.live.is_started:
            self.bars.stop()
        self.bars, self.stages, self.notebook_output = _ChainBars(self.console), {}, None
