"""A summed variable's conditional, taken from the model itself, has no mass that its table lacks.

The table was made with many elements alike. Here one element is changed at a time, in whole draws.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, softmax

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.discrete.summing import MARGIN, MAX_CELLS, Summed, dependents, storable
from pymc_aims.modes.peaks import refine_grid
from pymc_aims.utils.arrays import Array, or_impossible

CHOSEN = 5  # elements of each kind: pressed against the range, poorly fitted, and at random
ROUGH = 16  # prior draws, at which a sum must be no less than the one term that was drawn
BEYOND = np.unique(np.rint(1.3 ** np.arange(60)))  # distances from the range that are tried
WORST, TOTAL = 0.02, 0.01  # probability that one element may lack, and all of them together
NEGLIGIBLE = 1e-6  # probability of a value that a wider range need not cover


class _Conditional:
    """The terms that the variable enters, as functions of one of its elements."""

    def __init__(self, summed: Summed) -> None:
        before, self.slot = summed.before, summed.slot
        terms = {name: before.terms[name] for name in dependents(before, self.slot.name)}
        self.own = before.function({self.slot.name: terms[self.slot.name]})
        self.all = before.function({"": sum(terms.values())})

    def __call__(self, point: Array, element: int, values: Array) -> Array:
        """The others are not asked where its own prior is zero, as they may index by it."""
        x = np.tile(point, (len(values), 1))
        x[:, self.slot.start + element] = values
        logps = or_impossible(self.own.or_nan(x, 1)[:, 0])
        if (alive := logps > -np.inf).any():
            logps[alive] = or_impossible(self.all.or_nan(x[alive], 1)[:, 0])
        return logps

    def outside(self, point: Array, element: int, values: Array) -> tuple[Array, Array]:
        """Values beyond the range, more finely around their peaks, with their log masses."""
        found: list[Array] = []
        for end, sign in ((values[0], -1), (values[-1], 1)):
            grid = storable(end + sign * BEYOND, self.slot)
            logps = self(point, element, grid) if len(grid) else grid
            rising = np.r_[False, np.diff(logps) > 0]
            if rising.any():
                k = int(np.where(rising, logps, -np.inf).argmax())
                new, new_logps = refine_grid(
                    lambda v: self(point, element, np.rint(v)),
                    grid[k - 1],
                    grid[min(k + 1, len(grid) - 1)],
                )
                grid, logps = np.r_[grid, np.rint(new)], np.r_[logps, new_logps]
                _, rows = np.unique(sign * grid, return_index=True)
                grid, logps = grid[rows], logps[rows]
            found.append(np.array([grid, logps + np.log(np.abs(np.diff(grid, prepend=end)))]))
        grid, log_masses = np.hstack(found)
        return grid, log_masses


def _chosen(tables: Array, rng: Generator) -> Iterator[tuple[int, int]]:
    """Pairs of a draw and an element of `tables` (draws, elements, values), the random last."""
    pressed, fits = softmax(tables, 2)[..., [0, -1]], logsumexp(tables, 2)
    for scores in (pressed[..., 0], pressed[..., 1], -fits):
        worst = np.nan_to_num(scores).argmax(0)
        for element in np.argsort(-np.nan_to_num(scores).max(0))[: CHOSEN // 2 + 1]:
            yield worst[element], element
    yield from zip(*(rng.integers(n, size=CHOSEN) for n in fits.shape), strict=True)


def _voids(summed: Summed, conditional: _Conditional, rough: Array) -> bool:
    """Whether at prior draws the table lacks the very values that were drawn."""
    values = rough[:, summed.slot.span]
    rough = rough[((values >= summed.values[0]) & (values <= summed.values[-1])).all(1)][:ROUGH]
    if not len(rough):
        return False
    drawn = conditional.all.or_nan(rough, 1)[:, 0]
    sums = or_impossible(summed.row.log_total(summed.tables(rough)))
    return bool((np.isfinite(drawn) & (sums < drawn - 1 - 1e-6 * np.abs(drawn))).any())


def _faults(summed: Summed, whole: Array, rough: Array, rng: Generator) -> tuple[bool, Array]:
    """Whether the table is wrong within its range, and the values beyond it that it should have."""
    conditional, values = _Conditional(summed), summed.values
    whole = whole[: max(MAX_CELLS // summed.cells, 1)]
    tables, lacks, errors, needed = summed.log_weights(whole), [], [], [np.empty(0)]
    for draw, element in _chosen(tables, rng):
        inside = conditional(whole[draw], element, values)
        beyond, log_masses = conditional.outside(whole[draw], element, values)
        chances = softmax(np.r_[inside, log_masses])[len(values) :]
        errors.append(np.abs(softmax(inside) - softmax(tables[draw, element])).sum() / 2)
        lacks.append(chances.sum())
        needed.append(beyond[chances > NEGLIGIBLE])

    def matters(shares: Sequence[float]) -> bool:
        return not (np.max(shares) < WORST and summed.slot.size * np.mean(shares[-CHOSEN:]) < TOTAL)

    wrong = matters(errors) or _voids(summed, conditional, rough)
    return wrong, np.concatenate(needed if matters(lacks) else needed[:1])


def check_sums(sums: Sequence[Summed], whole: Array, rough: Array, rng: Generator) -> Diagnostics:
    """Return a diagnostic of the first sum that is wrong, or none.

    `whole` are posterior draws of all the model's variables, and `rough` are prior draws of them.
    """
    for summed in sums:
        names = (summed.slot.name,)
        wrong, needed = _faults(summed, whole, rough, rng)
        if wrong:
            return (Diagnostic(Kind.DEPENDENT_SUM, names=names),)
        if len(needed):
            # The truncation has held the posterior back, so the range grows by as much again.
            low, high = summed.values[[0, -1]]
            new_low = low - (2 * (low - needed.min()) + MARGIN) * (needed.min() < low)
            new_high = high + (2 * (needed.max() - high) + MARGIN) * (needed.max() > high)
            details = (low, high, new_low, new_high)
            return (Diagnostic(Kind.TRUNCATED_SUM, details=details, names=names),)
    return ()
