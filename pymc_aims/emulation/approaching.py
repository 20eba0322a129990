"""Where the runs are too far from the posterior for a regression, climb on the solvers themselves.

Under a vague prior a log likelihood spans many orders of magnitude, which no emulator can follow.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.search.ascent import climb
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.annealing.target import FunctionTarget
from pymc_aims.base.arrays import Array, robust_spread
from pymc_aims.emulation.bench import Bench
from pymc_aims.emulation.design import UNFITTED, Design

LOST = 300.0  # nats between the best run and the middle of the focus, from which it is too far
PATIENCE = 1 / 3  # of the budget, that rounds get first if the solvers have several outputs
SHARE = 0.85  # of what is left, that the climb may take
LINE = 3  # runs that a step's line search takes on average
RESOLUTION = 9e-11  # assumed of the inputs, which makes the differences wide enough for a solver
WIDER = 1.3  # than the climb's normal approximation: the batch that follows it


def is_lost(bench: Bench, design: Design, budget: int) -> bool:
    heights, fitted = bench.elite(design)[1].log_target(1.0), (design.tests == 0).sum()
    patient = fitted < PATIENCE * budget and any(t.y.shape[1] > 1 for t in design.tables)
    if design.climbed or patient or not len(heights) or bench.target.lattice.all():
        return False
    return bool(heights[0] - np.median(heights) > LOST)


def approached(
    bench: Bench, design: Design, left: int, size: int, pay: Callable[[Design], Design], rng: Generator
) -> Design:
    """With `size` points waiting around the top. No inputs are paid for twice, so it can resume."""
    exact, start = bench.target, bench.elite(design)[1].x[:1]
    left += int((design.tests == UNFITTED).sum())

    def keys(inputs: list[Array]) -> list[bytes]:
        return [row.tobytes() for row in np.hstack(inputs)]

    def known() -> dict[bytes, int]:
        return {key: row for row, key in enumerate(keys([table.u for table in design.tables]))}

    def log_likelihood(x: Array) -> Array:
        nonlocal design
        wanted, rows = keys(bench.inputs(x)), known()
        if new := {key: k for k, key in enumerate(wanted) if key not in rows}:
            design = pay(design.queued(bench.whole(x[[*new.values()]]), np.full(len(new), UNFITTED)))
        rows = known()
        values, paid = np.full(len(x), np.nan), np.array([key in rows for key in wanted])
        if paid.any():
            tables = bench.tables(design, np.array([rows[key] for key in wanted if key in rows]))
            values[paid] = bench.points(tables, x[paid]).log_like
        return values

    target = FunctionTarget(exact.dim, exact.draw_prior, exact.log_prior, log_likelihood, exact.lattice)
    spread = robust_spread(exact.draw_prior(1000, np.random.default_rng(0)))
    steps = int(SHARE * left / (bench.rank + LINE))
    if not steps:
        return replace(design, climbed=True)
    meter = Meter(replace(target, resolution=max(RESOLUTION, exact.resolution)))
    ends = climb(start, spread, Modes.none(exact.dim), meter, rng, steps, sparing=True)
    axes = ends.axes(np.zeros(1, int), exact.lattice)[0]
    x = ends.x + WIDER * rng.standard_normal((size, axes.shape[1])) @ axes.T
    return replace(design, climbed=True).queued(bench.whole(x[exact.log_prior(x) > -np.inf]))
