"""How a budget is shared between the prior, the rounds and the test."""

from dataclasses import dataclass

import numpy as np

from pymc_aims.emulation.acquisition import spread_out
from pymc_aims.utils.arrays import Array, spaced

ROUNDS = 14  # about so many batches make up a budget
BATCHES = (8, 64)  # the least and the most runs in one. It is a power of two, as workers often are.
FEWEST_ROUNDS = 5  # down to which a batch grows to fill the workers
PRIOR_SHARE, PRIOR_PER_RANK = 0.08, 3  # of the first batch: by the budget, and by the inputs
SURVEY_SHARE, MAX_SURVEY = 1 / 3, 400  # of the budget, that may be spread over the prior in all
TEST_SHARE, TEST_SIZES = 0.1, (16, 32)  # of the budget, and the least and the most runs
NOISY, NOISY_SHARE, MOST_TESTED = 0.15, 0.25, 256  # nats of jitter, and the test that they call for
POLISHING = 0.5  # of the budget, after which a search for further modes comes before accuracy
# The first search along lines takes at most this share of the budget, and so many runs for each
# input. Nine points are 0.75 of the prior's standard deviation apart.
LINE_SHARE, LINE_POINTS = 0.2, 9
# With runs of another model at hand, the user expects a saving. So the search for modes then takes
# at most this share of the budget.
REUSED_SEARCH_SHARE = 0.2
CANDIDATES = 1000  # prior draws from which a batch is chosen


@dataclass(frozen=True)
class Spending:
    budget: int
    rank: int  # the most directions that any solver's inputs have
    workers: int

    @property
    def batch(self) -> int:
        """It depends on the workers only if they outnumber it, so that a seed's draws seldom do."""
        usual = np.clip(2 ** round(np.log2(max(self.budget / ROUNDS, 1))), *BATCHES)
        return int(max(usual, min(self.workers, self.budget // FEWEST_ROUNDS)))

    def whole_batches(self, size: float) -> int:
        return int(np.ceil(size / self.batch)) * self.batch

    def is_late(self, spent: int) -> bool:
        return spent >= POLISHING * self.budget

    @property
    def survey(self) -> int:
        return int(min(SURVEY_SHARE * self.budget + 1, MAX_SURVEY))

    @property
    def first(self) -> int:
        size = max(PRIOR_SHARE * self.budget, PRIOR_PER_RANK * (self.rank + 1))
        return min(self.whole_batches(size), self.survey)

    @property
    def lines(self) -> int:
        """The runs of the first search along lines."""
        return int(min(LINE_SHARE * self.budget, self.whole_batches(LINE_POINTS * self.rank)))

    def test(self, jitter: float) -> int:
        """Where the log likelihood jitters, more runs help the evidence only in the test."""
        if jitter > NOISY:
            return int(min(max(NOISY_SHARE * self.budget, self.test(0)), MOST_TESTED))
        size = np.clip(BATCHES[0] * round(TEST_SHARE * self.budget / BATCHES[0]), *TEST_SIZES)
        return int(min(max(size, min(self.workers, self.batch)), self.budget // 3))


def over_the_prior(x: Array, z: Array, size: int, earlier: Array | None) -> Array:
    """Some of its draws `x`, whose inputs are `z`. Up to half are `earlier` draws instead."""
    few = x[:0] if earlier is None else earlier[spaced(len(earlier), size // 2)]
    return np.vstack([few, x[spread_out(z, size - len(few))]])
