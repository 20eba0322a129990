"""The funnels of a level's prior, and the bijectors that remove them from its proposal."""

from collections.abc import Sequence

from pymc_aims.core.bijector import Bijector
from pymc_aims.core.hints import Funnel
from pymc_aims.core.path import CountedPath
from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.bijectors.rotation import fit_rotation
from pymc_aims.utils.arrays import Array, systematic_resample

# Funnels are detected from the prior's scale at this many of a level's points.
FUNNEL_TEST_POINTS = 16
# A noise scale counts as poorly determined, and so possibly near zero, if the posterior standard
# deviation of its logarithm exceeds this value.
MAX_LOG_NOISE_SD = 0.2


def noises_that_may_vanish(path: CountedPath, x: Array) -> Array:
    """Return the columns of the noise scales that the draws `x` (n, dim) leave poorly determined.

    Only the noise of data that latent variables can fit exactly is considered. As its scale
    approaches zero, the likelihood forms a funnel, which the prior's bijectors cannot remove.
    """
    noises = path.target.hints.noises
    return noises[x[:, noises].std(0) > MAX_LOG_NOISE_SD]


class Funnels:
    """A cache of one level's funnels, which every fit of the level's proposal needs."""

    def __init__(self, path: CountedPath, beta: float, angles: Sequence[int] = ()) -> None:
        self.path, self.beta, self.angles = path, beta, angles
        self.found: list[Funnel] | None = None

    def clear_caches(self) -> None:
        """Discard what the funnels have computed, because the target has changed."""
        for funnel in self.found or ():
            funnel.clear_cache()

    def bijectors(self, sample: WeightedSample, log_like: Array) -> tuple[Bijector, ...]:
        """Return bijectors, fitted to the sample, that remove the funnels and rotate any angles.

        The funnels of child variables come before those of their parents. `log_like` (n,) is the
        untempered log likelihood of the sample's points.
        """
        if self.found is None:
            test_points = sample.x[systematic_resample(sample.weights, FUNNEL_TEST_POINTS, 0.5)]
            # The layers describe the prior's hierarchy. They are not used on a warm start's path.
            layers = self.path.target.hints.layers if self.path.start is None else ()
            self.found = list(filter(None, (each.find_funnel(test_points) for each in layers)))
        fitted = [each.fit_bijector(sample, self.beta * log_like) for each in self.found]
        return tuple(filter(None, [*fitted, fit_rotation(sample, self.angles)]))
