"""Expand a log density to second order in some *local* coordinates, given all of the others.

It needs the gradient and nothing else, so it serves any family, in the prior or in the likelihood.
Where the density is not quadratic, differences are taken over a standard deviation on either side.
That also gives a fair width to a kink, and a fair centre to a skew.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_aims.base.arrays import Array
from pymc_aims.reference.conditional import banded
from pymc_aims.reference.conditional.sparsity import Gradient, Sparsity

MAX_STEPS = 8  # of Newton's method; a location and scale family takes three or four
SETTLED = 0.15  # a step, in standard deviations, or a change of log width, too small to matter
FINEST = 1e-3  # of the first widths: the least standard deviation that is followed
LONGEST = 3.0  # step, in standard deviations
WALL = 30.0  # fall of log density over a step, for each local, from which most of it is undone
RETREATS, KEPT = 3, 0.25  # times at most, and the share that is left each time
UNDAMPED, MAX_GROWTH = 3, 10  # steps before a log width that swings is damped, and its greatest
TABULATED = 0.5  # standard deviations, by which a table may misplace the summit
RECENT = 4  # batches; a step along a path asks for the same one several times
REMEMBERED = 20_000_000  # numbers, which bounds the memory


class Quadratic(NamedTuple):
    """Around `x` (n, k) the log density is `slopes` u − u `bands` u / 2, with u the offset."""

    x: Array
    slopes: Array
    bands: Array

    def newton(self) -> tuple[Array, Array]:
        """The precisions' factors, and the ways to the summits in standard deviations."""
        factors = banded.cholesky(self.bands)
        return factors, np.nan_to_num(banded.solve(factors, self.slopes), posinf=0, neginf=0)


@dataclass
class Expansion:
    """A function of the `parents` columns alone. It is remembered, since it is asked again.

    `start` gives whole points from which to look, and `widths` (k,) are the first differences'.
    """

    gradient: Gradient
    sparsity: Sparsity
    parents: Array
    start: Callable[[Array], Array]
    widths: Array
    costly: bool = False  # whether the gradient pays for the likelihood
    spacing: float | None = None  # of the nodes of a table
    known: dict[bytes, Array] = field(default_factory=dict)  # by point
    recent: dict[bytes, Quadratic] = field(default_factory=dict)  # by batch, which is quicker

    def _differences(self, x: Array, widths: Array) -> Quadratic:
        columns, colours, count = (
            self.sparsity.columns,
            self.sparsity.colours,
            self.sparsity.n_colours,
        )
        moves = (colours == np.arange(count)[:, None, None]) * widths
        # For a quadratic, the point itself can take the place of every second probe.
        probes = np.repeat(x[None], count + 1 if self.sparsity.quadratic else 2 * count, axis=0)
        probes[:count, :, columns] += moves
        if not self.sparsity.quadratic:
            probes[count:, :, columns] -= moves
        slopes = self.gradient(probes.reshape(-1, x.shape[1])).reshape(probes.shape)[:, :, columns]
        ahead, behind = slopes[:count], slopes[count:]
        if self.sparsity.quadratic:
            return Quadratic(x[:, columns], behind[0], self.sparsity.bands(ahead - behind, widths))
        middle = (ahead + behind)[colours, :, np.arange(len(columns))].T / 2
        return Quadratic(x[:, columns], middle, self.sparsity.bands(ahead - behind, 2 * widths))

    def _expand(self, x: Array) -> Quadratic:
        x, columns = self.start(x), self.sparsity.columns
        widths, active = np.tile(self.widths, (len(x), 1)), np.arange(len(x))
        last = result = self._differences(x, widths)
        if self.sparsity.quadratic:
            return result
        for steps in range(1, MAX_STEPS):
            factors, way = last.newton()
            growth = -np.log(factors[:, :, 0] * widths[active])
            moving = (np.maximum(np.abs(way), np.abs(growth)) > SETTLED).any(1)
            active, factors, way, growth = (
                active[moving],
                factors[moving],
                way[moving],
                growth[moving],
            )
            if not len(active):
                break
            way /= np.maximum(np.abs(way).max(1, keepdims=True) / LONGEST, 1)
            step = banded.solve(factors, way, transposed=True)
            x[np.ix_(active, columns)] += step
            widths[active] *= np.exp(
                np.minimum(growth if steps < UNDAMPED else growth / 2, MAX_GROWTH)
            )
            last = self._differences(x[active], widths[active])
            for _ in range(RETREATS):  # from a wall, such as an exponential's
                if not (far := (last.slopes * step).sum(1) < -WALL * len(columns)).any():
                    break
                x[np.ix_(active[far], columns)] -= (1 - KEPT) * step[far]
                step[far], widths[active[far]] = KEPT * step[far], KEPT * widths[active[far]]
                again = self._differences(x[active[far]], widths[active[far]])
                for whole, part in zip(last, again, strict=True):
                    whole[far] = part
            usable = np.isfinite(last.slopes).all(1) & (last.bands[:, :, 0] > 0).all(1)
            for whole, part in zip(result, last, strict=True):
                whole[active[usable]] = part[usable]
            active, last = active[usable], Quadratic(*(part[usable] for part in last))
        # Where the steps did not settle, the last point is a safer guess than a far summit.
        steepest = LONGEST * np.sqrt(np.abs(result.bands[:, :, 0]))
        slopes = np.clip(result.slopes, -steepest, steepest)
        # Deeper in a neck than this, a gamma's or a beta's log density is all rounding error.
        excess = np.maximum((result.bands[:, :, 0] * self.widths**2).max(1) * FINEST**2, 1)
        return Quadratic(result.x, slopes / excess[:, None], result.bands / excess[:, None, None])

    def __call__(self, x: Array) -> Quadratic:
        if self.spacing is None and (self.costly or not self.sparsity.quadratic):
            return self._by_rows(x)
        if (key := x[:, self.parents].tobytes()) not in self.recent:
            new = self._expand(x) if self.spacing is None else self._between_nodes(x, self.spacing)
            self.recent = dict(list(self.recent.items())[-RECENT:]) | {key: new}
        return self.recent[key]

    def _between_nodes(self, x: Array, spacing: float) -> Quadratic:
        cells, shares = np.divmod(np.nan_to_num(x[:, self.parents[0]] / spacing), 1)
        nodes, places = np.unique(np.r_[cells, cells + 1], return_inverse=True)
        at = np.tile(x[:1], (len(nodes), 1))
        at[:, self.parents[0]] = nodes * spacing
        pairs = (np.split(part[places].T, 2, axis=-1) for part in self._by_rows(at))
        return Quadratic(*((below + shares * (above - below)).T for below, above in pairs))

    def tabulate(self, trial: Array, spacing: float) -> None:
        """Interpolate along a single parent, if that is as good at these points."""
        if len(self.parents) == 1 and not self.sparsity.quadratic:
            exact, rough = self._by_rows(trial), self._between_nodes(trial, spacing)
            (factors, way), (_, rough_way) = exact.newton(), rough.newton()
            errors = banded.times_transposed(factors, rough.x - exact.x) + rough_way - way
            self.spacing = spacing if np.abs(errors).max() < TABULATED else None

    def forget(self) -> None:
        self.known, self.recent = {}, {}

    def _by_rows(self, x: Array) -> Quadratic:
        k, width = self.sparsity.ties.shape
        if len(self.known) * k * (width + 2) > REMEMBERED:
            self.known.clear()
        keys = [row.tobytes() for row in x[:, self.parents]]
        new = {key: row for row, key in enumerate(keys) if key not in self.known}
        if new:
            found = self._expand(x[list(new.values())])
            packed = np.concatenate([found.x[..., None], found.slopes[..., None], found.bands], 2)
            self.known.update(zip(new, packed, strict=True))
        packed = np.array([self.known[key] for key in keys]).reshape(len(x), k, width + 2)
        return Quadratic(packed[:, :, 0], packed[:, :, 1], packed[:, :, 2:])
