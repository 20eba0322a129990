"""Climb on the solvers themselves, where a regression cannot lead the way.

Under a vague prior a log likelihood spans many orders of magnitude, which no emulator can follow.
And unlike a solver's outputs, it tells little of a mode that lies beyond a valley.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from pymc_aims.core.path import CountedPath
from pymc_aims.core.target import FunctionTarget
from pymc_aims.emulation import lines
from pymc_aims.emulation.design import UNFITTED, Design
from pymc_aims.emulation.model import EmulatedModel, depth, emulators_of
from pymc_aims.modes.bfgs import optimise
from pymc_aims.modes.modes import KEPT, Modes
from pymc_aims.utils.arrays import Array, robust_spread

LOST = 300.0  # nats between the best run and the middle of the focus, from which it is too far
PATIENCE = 1 / 3  # of the budget, that rounds get first if the solvers have several outputs
SHARES = (0.85, 0.7)  # of what is left, that a climb may take: the first, and one beyond a valley
LINE = 3  # runs that a step's line search takes on average
FEWEST_STEPS = 6  # with which a climb is worth beginning
RESOLUTION = 9e-11  # assumed of the inputs, which makes the differences wide enough for a solver
WIDER = 1.3  # than the climb's normal approximation: the batch that follows it
STRAYS = 8  # runs that are tested for a valley at a time
IDLE_OPTIMISATIONS = (
    2  # that find nothing new, beyond one for each known mode, after which they end
)


def has_one_output(design: Design) -> bool:
    return design.whole or any(table.y.shape[1] == 1 for table in design.tables)


@dataclass
class SolverOptimiser:
    """`pay` runs a design's waiting points. It pays for no inputs twice, so that it can resume."""

    emulated_model: EmulatedModel
    design: Design
    pay: Callable[[Design], Design]
    rng: Generator

    def _rows(self, x: Array) -> tuple[list[bytes], Array]:
        """Each point's inputs as a key, and its run or −1."""
        paid = np.hstack([table.u for table in self.design.tables])
        known = {row.tobytes(): k for k, row in enumerate(paid)}
        keys = [row.tobytes() for row in np.hstack(self.emulated_model.inputs(x))]
        return keys, np.array([known.get(key, -1) for key in keys])

    def _log_likelihood(self, x: Array) -> Array:
        keys, rows = self._rows(x)
        if new := list({keys[k]: k for k in np.flatnonzero(rows < 0)}.values()):
            waiting = self.emulated_model.whole(x[new]), np.full(len(new), UNFITTED)
            self.design = self.pay(self.design.queued(*waiting))
        values, paid = np.full(len(x), np.nan), (rows := self._rows(x)[1]) >= 0
        if paid.any():
            tables = self.emulated_model.tables(self.design, rows[paid])
            values[paid] = self.emulated_model.points(tables, x[paid]).log_like
        return values

    @property
    def _path(self) -> CountedPath:
        exact = self.emulated_model.target
        target = FunctionTarget(exact.dim, exact.draw_prior, exact.log_prior, self._log_likelihood)
        return CountedPath(
            replace(
                target,
                discrete=exact.discrete,
                resolution=max(RESOLUTION, self.emulated_model.resolution),
            )
        )

    def _steps(self, runs: float) -> int:
        return int(runs / (self.emulated_model.rank + LINE))

    @property
    def least_runs(self) -> int:
        """The runs that must be left for a search beyond a valley."""
        return math.ceil(FEWEST_STEPS * (self.emulated_model.rank + LINE) / SHARES[1])

    def _from(self, row: int, runs: float, size: int) -> Design:
        """With `size` points waiting around the top, if that may have mass and is not yet known."""
        emulated_model, target = self.emulated_model, self.emulated_model.target
        spread = robust_spread(target.draw_prior(1000, np.random.default_rng(0)))
        start, none = self.design.x[[row]][:, emulated_model.columns], Modes.none(target.dim)
        ends = optimise(start, spread, none, self._path, self.rng, self._steps(runs), sparing=True)
        design = replace(self.design, optimised=(*self.design.optimised, int(row)))
        if ends.logps[0] < emulated_model.elite(design)[1].log_target(1.0)[0] - KEPT:
            return replace(design, idle=design.idle + 1)
        if design.fits:
            foreseen = emulated_model.points(emulators_of(design), ends.x).log_target(1.0)
            if abs(foreseen[0] - ends.logps[0]) < 1:
                return replace(design, idle=design.idle + 1)
        axes = ends.axes(np.zeros(1, int), target.discrete)[0]
        if (top := self._rows(ends.x)[1][0]) >= 0:
            design = replace(
                design, tests=np.where(np.arange(len(design.x)) == top, 0, design.tests)
            )
        x = ends.x + WIDER * self.rng.standard_normal((size, axes.shape[1])) @ axes.T
        return replace(design, idle=0).queued(
            emulated_model.whole(x[target.log_prior(x) > -np.inf])
        )

    def to_the_posterior(self, budget: int, left: int, size: int) -> Design:
        """From the best run, if the focus is still far too wide."""
        design, (rows, elite) = self.design, self.emulated_model.elite(self.design)
        logps, fitted = elite.log_target(1.0), (design.tests == 0).sum()
        patient = fitted < PATIENCE * budget and not has_one_output(design)
        if (
            design.optimised
            or patient
            or not len(rows)
            or self.emulated_model.target.discrete.all()
        ):
            return design
        if logps[0] - np.median(logps) < LOST or self._steps(SHARES[0] * left) < FEWEST_STEPS:
            return design
        return self._from(rows[0], SHARES[0] * left, min(size, int((1 - SHARES[0]) * left)))

    def _strays(self) -> tuple[Array, Array]:
        """Runs that are far from any better one (Preuss, 2010), and the way to the nearest such."""
        rows = np.flatnonzero(self.design.own & (self.design.tests == 0))
        logps = self.emulated_model.truth(self.design, rows).log_target(1.0)
        order = np.argsort(-logps)[: np.isfinite(logps).sum()]
        rows, logps = rows[order], logps[order]
        pairs = zip(self.emulated_model.priors, self.design.tables, strict=True)
        z = np.hstack([prior[-1](table.u[rows]) for prior, table in pairs])
        gaps = cdist(z, z) + np.triu(np.full((len(z),) * 2, np.inf))
        outside = np.flatnonzero(logps < logps[0] - depth(self.emulated_model.target.dim))
        scores = gaps[outside].min(1) / np.sqrt(1 + np.arange(len(outside)))
        own = outside[np.argsort(-scores)[:STRAYS]]
        own = own[~np.isin(rows[own], self.design.optimised)]
        return rows[own], rows[gaps[own, : outside.min(initial=len(z))].argmin(1)]

    def beyond_a_valley(self, left: int, size: int, modes: int) -> Design:
        """From a run that a valley keeps apart from the focus, or else from a lonely one.

        So many `modes` are known.
        """
        design, emulated_model, spare = self.design, self.emulated_model, SHARES[1] * left
        done = design.idle >= modes + IDLE_OPTIMISATIONS or emulated_model.target.discrete.all()
        if done or not (has_one_output(design) and design.own.any()):
            return design
        peaks = lines.peaks(emulated_model, design)
        if (
            len(peaks := peaks[~np.isin(peaks, design.optimised)])
            and self._steps(spare) >= FEWEST_STEPS
        ):
            return self._from(peaks[0], spare, min(size, int(left - spare) // 2))
        if not len((pairs := self._strays())[0]):
            return replace(design, valley=False)
        ends, others = (emulated_model.truth(design, rows) for rows in pairs)
        logps = ends.log_target(1.0)
        apart = self._path.evaluate((ends.x + others.x) / 2, self.rng).log_target(1.0) < logps
        # Under a vague prior, the way from a very poor run may well be bent.
        valley = bool((apart & (logps > others.log_target(1.0) - LOST)).any())
        self.design = replace(self.design, valley=valley)
        if self._steps(spare) < FEWEST_STEPS:
            return self.design
        return self._from(pairs[0][apart.argmax()], spare, min(size, int(left - spare) // 2))


def search_is_unfinished(design: Design, modes: int) -> bool:
    """More modes are likely until about as many climbs as there are modes have found none."""
    suspected = modes > 1 or design.valley
    return has_one_output(design) and suspected and design.idle < max(modes - 1, 1)
