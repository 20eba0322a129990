"""Centre non-centred effects as far as the data call for.

Where the data pin an effect u = a + b x, its standard score x must follow every move of the
location a and the scale b. One noisy observation of u stands in for the data, and x is standardised
given that, a and b.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_aims.base.arrays import Array
from pymc_aims.reference.conditional.observations import Observations
from pymc_aims.reference.sample import Sample

# Those of an observation that are tried, over the effect's own variance. Its prior adds to the one,
# and the wandering of its centre to the other.
PRECISIONS = (0.0, 0.01, 0.04, 0.12, 0.3, 0.5, 0.7, 0.85, 1.0, 1.5, 2.5)


class Effects(Protocol):
    """Standard scores, in the `columns`, that reach the likelihood only as a + b x."""

    columns: Array

    def lines(self, x: Array) -> tuple[Array, Array]:
        """a and b, each (n, columns). They depend on other columns alone."""

    def pullback(self, x: Array, by_a: Array, by_b: Array) -> Array:
        """The gradient (n, dim) of a function that has these gradients in a and b."""


@dataclass(frozen=True)
class Centring:
    effects: Effects
    observations: Observations

    @property
    def parameters(self) -> float:
        return 1.0 * np.count_nonzero(self.observations.precisions)

    def _normals(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The scores' means and precisions, b, and the slope of the stand-in at a."""
        (a, b), (centres, tilts, precisions) = self.effects.lines(x), self.observations
        slopes, tightness = tilts - precisions * (a - centres), 1 + b * b * precisions
        return b * slopes / tightness, tightness, b, slopes

    def forward(self, x: Array) -> tuple[Array, Array]:
        (means, tightness, *_), z = self._normals(x), x.copy()
        z[:, self.effects.columns] = (x[:, self.effects.columns] - means) * np.sqrt(tightness)
        return z, np.log(tightness).sum(1) / 2

    def inverse(self, z: Array) -> Array:
        (means, tightness, *_), x = self._normals(z), z.copy()
        x[:, self.effects.columns] = means + z[:, self.effects.columns] / np.sqrt(tightness)
        return x

    def pullback(self, x: Array, gradient: Array) -> Array:
        (means, tightness, b, slopes), columns = self._normals(x), self.effects.columns
        own, share = gradient[:, columns], b * self.observations.precisions / tightness
        by_b = own * (slopes / tightness - share * (means + x[:, columns])) - share
        out = gradient + self.effects.pullback(x, -own * share, by_b)
        out[:, columns] = own / np.sqrt(tightness)
        return out


def fit_centring(sample: Sample, effects: Effects) -> Centring | None:
    """None unless it beats scores that are independent of a and b."""
    (a, b), x, weights = effects.lines(sample.x), sample.x[:, effects.columns], sample.weights
    centres, squares = np.median(a + b * x, axis=0), b * b
    variances, trials = weights @ (a + b * x - centres) ** 2 + 1e-100, []
    for precisions in np.outer(PRECISIONS, 1 / variances):
        tightness = 1 + squares * precisions
        offsets = x + b * precisions * (a - centres) / tightness
        tilts = (
            weights @ (b * offsets) / (weights @ (squares / tightness) + 1e-100) * (precisions > 0)
        )
        scores = (
            weights @ (np.log(tightness) - tightness * (offsets - b * tilts / tightness) ** 2) / 2
        )
        trials.append(
            np.nan_to_num(
                [scores - 2 * (precisions > 0) / sample.size, tilts, precisions], nan=-np.inf
            )
        )
    table = np.array(trials)
    _, tilts, precisions = table[table[:, 0].argmax(0), :, np.arange(len(centres))].T
    warp = Centring(effects, Observations(centres, tilts, precisions))
    z, log_det = warp.forward(sample.x)
    before, after = (sample.moved(x[:, effects.columns]).standardised()[2] for x in (sample.x, z))
    gain = weights @ log_det + np.log(before / after).sum() - warp.parameters / sample.size
    return warp if gain > 0 else None
