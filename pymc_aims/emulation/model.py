"""A model whose solvers are replaced, as the learning sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.core.target import Target
from pymc_aims.emulation.coordinates import Inputs
from pymc_aims.emulation.design import Design, Table
from pymc_aims.emulation.emulator import Emulator, fitted, looked_up, repeated, undefined
from pymc_aims.emulation.links import Links, chosen_links
from pymc_aims.utils.arrays import Array, spaced

Outputs = Callable[[Array], Array]  # as an `Emulator` gives them

SHIFTS = 6  # errors of an emulator that are tried, to see what they do to the log likelihood
ELITE_PER_RANK = 3  # the least runs in a focus, for each direction of the inputs and one more
HOPELESS = 50.0  # log density below the best, from which a repeated output is never in the focus
ALTERED_RUNS = (
    50  # good runs that show what the likelihood needs of the outputs; more add only time
)


class EmulatorOps(Protocol):
    """The places of a model's solvers."""

    def inputs(self, whole: Array) -> list[Array]:
        """Each solver's, at whole flat vectors."""

    def plug(self, functions: Sequence[Outputs]) -> None:
        """From now on, these stand for the solvers."""


def depth(dim: int) -> float:
    """How far below its top the log density of a normal posterior falls, at one draw in 200."""
    return dim / 2 + 2 * np.sqrt(dim) + 2


@dataclass(frozen=True)
class EmulatedModel:
    """The `target` follows whatever is plugged in. Its points have the whole vectors' `columns`."""

    target: Target
    columns: Array
    emulator_ops: EmulatorOps
    priors: Sequence[Sequence[Inputs]]  # each solver's choices of coordinates
    resolution: float  # the relative rounding error of the exact model's coordinates

    @property
    def rank(self) -> int:
        return max(len(each[0].log_widths) for each in self.priors)

    def whole(self, x: Array) -> Array:
        whole = np.zeros((len(x), len(self.columns)))
        whole[:, self.columns] = x
        return whole

    def inputs(self, x: Array) -> list[Array]:
        return self.emulator_ops.inputs(self.whole(x))

    def points(self, functions: Sequence[Outputs], x: Array) -> Points:
        self.emulator_ops.plug(functions)
        return CountedPath(self.target).evaluate(x, np.random.default_rng(0))

    def plain(self, emulators: Sequence[Emulator], x: Array) -> Points:
        """With no penalty."""
        return self.points([partial(each.shifted, 0.0) for each in emulators], x)

    def tables(self, design: Design, rows: Array) -> list[Outputs]:
        """What stands for the solvers exactly, at those of its runs."""
        return [partial(looked_up, table.take(rows)) for table in design.tables]

    def truth(self, design: Design, rows: Array) -> Points:
        """The model's exact densities at some of its own runs."""
        return self.points(self.tables(design, rows), design.x[rows][:, self.columns])

    def changes(self, emulators: Sequence[Emulator], x: Array, which: int | None = None) -> Array:
        """The typical error of the log likelihood (n,) that one emulator, or all, give."""
        base, squares = self.plain(emulators, x).log_like, []
        for shift in range(SHIFTS):
            functions = []
            for k, each in enumerate(emulators):
                error = each.random_error(np.random.default_rng([shift, k]))
                functions.append(partial(each.shifted, error * (which in (None, k))))
            squares.append((self.points(functions, x).log_like - base) ** 2)
        finite = np.isfinite(squares)
        return np.sqrt(np.where(finite, squares, 0).sum(0) / finite.sum(0).clip(1))

    def errors(self, emulators: Sequence[Emulator], x: Array) -> Array:
        """The same near the focus, and far more quickly."""
        pairs = zip(emulators, self.inputs(x), strict=True)
        return np.sqrt(sum((each.fit.nats * each.spreads(u)) ** 2 for each, u in pairs))

    def failing(self, emulators: Sequence[Emulator], x: Array) -> Array:
        """The chance that some solver fails."""
        pairs = zip(emulators, self.inputs(x), strict=True)
        return ndtr(np.max([each.failure_scores(u) for each, u in pairs], axis=0))

    def elite(self, design: Design) -> tuple[Array, Points]:
        """The fitted runs that make the focus, the best first."""
        rows = np.flatnonzero(design.own & (design.tests == 0))
        if not len(rows):
            return rows, Points.of(design.x[rows][:, self.columns], *np.empty((2, 0)))
        logps = (points := self.truth(design, rows)).log_target(1.0)
        depths = logps.max() - logps
        unfit = ~np.isfinite(logps)
        for y in (table.y for table in design.tables):
            unfit |= undefined(y)[rows] | (repeated(y)[rows] & (depths > HOPELESS))
        least = min(ELITE_PER_RANK * (self.rank + 1), max(len(rows) // 2, 2))
        order = np.flatnonzero(~unfit)[np.argsort(depths[~unfit])]
        order = order[: max((depths[order] < depth(self.target.dim)).sum(), least)]
        return rows[order], points[order]

    def _links(self, design: Design, elite: Array, which: int) -> Links | None:
        """Choose the link functions for one solver's outputs, by altering those of good runs."""
        rows, table = elite[spaced(len(elite), ALTERED_RUNS)], design.tables[which]
        functions, x = self.tables(design, rows), design.x[rows][:, self.columns]

        def log_like(y: Array) -> Array:
            functions[which] = partial(looked_up, Table(table.u[rows], y))
            return self.points(functions, x).log_like

        # Outputs that repeat exactly may be a sentinel, such as -999, which marks a failure.
        worked = ~undefined(table.y) & ~repeated(table.y)
        worked[elite] = True
        return chosen_links(table.y[worked], table.y[rows], table.shapes, log_like)

    def refitted(self, design: Design, rng: Generator) -> Design:
        """With fits to all of its runs, unless none of its own has a positive likelihood."""
        rows, elite = self.elite(design)
        if design.fitted == len(design.x) or not len(rows):
            return design
        lasts = design.fits or [None] * len(design.tables)
        fits = [
            fitted(table, rows, self.priors[k], lasts[k], self._links(design, rows, k))
            for k, table in enumerate(design.tables)
        ]
        emulators = emulators_of(design := replace(design, fits=tuple(fits), fitted=len(design.x)))
        # Between the runs, since at a run the emulators have no error.
        x = elite.x[spaced(len(elite), 50)]
        x = np.vstack([x, x + (rng.permutation(x) - x) / 4])
        for k, (each, u) in enumerate(zip(emulators, self.inputs(x), strict=True)):
            changes, spreads = self.changes(emulators, x, k), each.spreads(u)
            known = (spreads > 0) & (self.plain(emulators, x).log_like > -np.inf)
            # The median leaves out the few points at which an error crosses a constraint.
            ratios = changes[known] / spreads[known]
            fits[k] = fits[k]._replace(nats=float(np.median(ratios)) if len(ratios) else 0.0)
        return replace(design, fits=tuple(fits))


def emulators_of(design: Design, final: bool = False) -> list[Emulator]:
    rows = np.flatnonzero(design.tests == 0)
    pairs = zip(design.tables, design.fits, strict=True)
    return [Emulator(table.take(rows), fit, final) for table, fit in pairs]
