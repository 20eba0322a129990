"""The funnels of a level's prior, and the bijectors that remove them from its proposal."""

from collections.abc import Sequence

from pymc_aims.core.bijector import Bijector
from pymc_aims.core.hints import Funnel
from pymc_aims.core.path import CountedPath
from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.bijectors.rotation import fit_turn
from pymc_aims.utils.arrays import Array, systematic

TRIAL = 16  # points on which a funnel is looked for
LOOSE = 0.2  # sd of a log noise from which it may be free to vanish


def loose_noises(path: CountedPath, x: Array) -> Array:
    """Those that the posterior draws `x` leave free to vanish, where no warp could follow them."""
    noises = path.target.hints.noises
    return noises[x[:, noises].std(0) > LOOSE]


class Funnels:
    """It holds those of one level, since every fit of the level asks for them again."""

    def __init__(self, path: CountedPath, beta: float, angles: Sequence[int] = ()) -> None:
        self.path, self.beta, self.angles = path, beta, angles
        self.found: list[Funnel] | None = None

    def forget(self) -> None:
        """The target has changed."""
        for funnel in self.found or ():
            funnel.clear_cache()

    def bijectors(self, sample: WeightedSample, log_like: Array) -> tuple[Bijector, ...]:
        """Children come before their parents. `log_like` (n,) is that of the sample's points."""
        if self.found is None:
            trial = sample.x[systematic(sample.weights, TRIAL, 0.5)]
            layers = self.path.target.hints.layers if self.path.start is None else ()
            self.found = list(filter(None, (each.find_funnel(trial) for each in layers)))
        completed = [each.fit_bijector(sample, self.beta * log_like) for each in self.found]
        return tuple(filter(None, [*completed, fit_turn(sample, self.angles)]))
