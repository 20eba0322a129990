"""The adaptive kernel's levels: search for modes, settle each level, and draw at β = 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing import symptoms
from pymc_aims.annealing.adaptive.last_pass import Pass, last_pass
from pymc_aims.annealing.adaptive.patches import Patches
from pymc_aims.annealing.adaptive.settling import BASE_SIZE, Settled, Settler
from pymc_aims.annealing.adaptive.strands import Strands
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.search import promising, search
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.annealing.state import Chain, Draws, Level, Notes
from pymc_aims.annealing.target import Meter
from pymc_aims.arrays import Array, robust_spread

RETRY_EFFORT = 3.0  # each attempt's effort over the one before
SEARCH_EVALUATIONS = 120_000  # after which a search starts no more climbs
MAX_STARTS = 600
TRAIL = 24  # states kept from each level, as starts for the second search
LATE_STARTS = 3
MAX_PASSES, MAX_FAILURES = 10, 3  # a pass that is still moving makes progress, and is no failure
LAG = 1.0  # of the levels' log evidence behind the draws': mass that came late may have company
MIN_LEVEL_SIZE = 40  # effective draws, under which a level may well have lost a mode
POLISH = (0.5, 0.3)  # efficiencies under which the last level's goal is doubled, and doubled again


@dataclass(frozen=True)
class AdaptiveKernel:
    """See `pymc_aims.Adaptive` for the settings."""

    effort: float = 1.0
    starts: int | None = None
    gradient: bool | None = None

    def _effort(self, attempt: int) -> float:
        return self.effort * RETRY_EFFORT**attempt

    def prior_size(self, dim: int, draws: int, attempt: int) -> int:
        return max(int(self._effort(attempt) * max(3 * BASE_SIZE, 20 * dim)), 20)

    def settler(self, chain: Chain, beta: float, meter: Meter, rng: Generator) -> Settler:
        effort = self._effort(chain.attempt)
        return Settler.from_notes(chain.notes, beta, effort, self.gradient, meter, rng)

    def sample_level(
        self,
        chain: Chain,
        anchors: Population,
        beta: float,
        draws: int,
        meter: Meter,
        rng: Generator,
    ) -> Level:
        settler, notes = self.settler(chain, beta, meter, rng), dict(chain.notes)
        if chain.beta == 0:
            assert chain.population is not None
            prior = chain.population.points
            notes |= {"spread": robust_spread(prior.x), "trail": prior.x[:0]}
            if self._can_search(prior, meter, rng):
                notes["trail"] = anchors.resample(TRAIL, rng).x
                first = self.starts or np.clip(300 / meter.target.dim**2, 6, 40) * settler.effort
                self._search(settler, promising(prior, rng), notes["spread"], max(int(first), 2))
        settled = settler.settle(anchors)
        if len(notes["trail"]):
            notes["trail"] = np.vstack([notes["trail"], settled.population.resample(TRAIL, rng).x])
        if beta < 1:
            level = Level(settled.population, _statistics(settled.strands, settled.population.size))
        else:
            done, last = self._finish(settler, settled, notes, draws, chain.product(anchors)[0])
            level = _last_level(done, last, _history(chain, anchors, settler, done.evidence.log_z))
        return replace(level, notes=notes | settler.to_notes())

    def draw_more(self, chain: Chain, draws: int, meter: Meter, rng: Generator) -> Level:
        assert chain.population is not None
        done = last_pass(self.settler(chain, 1.0, meter, rng), chain.population, draws)
        return replace(_last_level(done, chain.population), notes=chain.notes)

    def lessons(self, chains: Sequence[Chain]) -> Notes:
        """What any chain has found. The modes' hits are forgotten, so that the search goes on."""
        dim = next(chain.draws.x.shape[1] for chain in chains if chain.draws)
        modes, patches = Modes.from_notes({}, dim), Patches.from_notes({}, dim)
        for chain in chains:
            theirs = Modes.from_notes(chain.notes, dim)
            modes = modes.joined(theirs[modes.locate(theirs.x) < 0])
            patches = patches.joined(Patches.from_notes(chain.notes, dim))
        return replace(modes, hits=0 * modes.hits).to_notes() | patches.to_notes()

    def _can_search(self, prior: Points, meter: Meter, rng: Generator) -> bool:
        """Whether there is a surface to climb: continuous, free of noise, and not level."""
        alive = prior[prior.log_like > -np.inf]
        if self.starts == 0 or meter.target.lattice.all() or np.ptp(alive.log_like) == 0:
            return False
        few = alive[:4]
        return np.allclose(meter.evaluate(few.x, rng).log_like, few.log_like, rtol=1e-11, atol=0)

    def _search(self, settler: Settler, starts: Array, spread: Array, first: int) -> None:
        meter = settler.meter
        limit = meter.evaluations + SEARCH_EVALUATIONS * settler.effort**2
        # Every setting of the integers has modes of its own, too many to look for.
        most = first if meter.target.lattice.any() else max(int(MAX_STARTS * settler.effort), first)
        settler.modes = search(
            settler.modes,
            starts[:most],
            spread,
            first,
            lambda: meter.evaluations < limit,
            meter,
            settler.rng,
        )

    def _search_again(self, settler: Settler, notes: Notes, leads: Array, count: int) -> bool:
        """Climb from `leads` and from earlier levels' states. Say if a mode of weight is new."""
        if not len(notes["trail"]):
            return False
        before = settler.modes
        starts = np.vstack([leads, settler.rng.permutation(notes["trail"])])
        self._search(settler, starts, notes["spread"], len(leads) + count)
        return bool((before.locate(settler.modes.x[settler.modes.weighty]) < 0).any())

    def _finish(
        self, settler: Settler, settled: Settled, notes: Notes, draws: int, product: float
    ) -> tuple[Pass, Population]:
        """Look again for modes, improve a poor reference, and draw until the pass is sound."""
        count = max(int(LATE_STARTS * settler.effort), 1)
        if self._search_again(settler, notes, _tops(settled.population, settler.modes), count):
            settled = settler.settle(settled.population, 2.0)
        for doublings, efficiency in enumerate(POLISH, 1):
            if settler.tuning.efficiency < efficiency and settler.effort >= 1:
                settled = settler.settle(settled.population, 2.0**doublings)
        anchors, failures = settled.population, 0
        for passes in range(1, MAX_PASSES + 1):
            done = last_pass(settler, anchors, draws, local=failures == MAX_FAILURES - 1)
            failures += not (done.sound or done.moving)
            lagged = passes == 1 and done.evidence.log_z > product + LAG
            if (done.sound and not lagged) or passes == MAX_PASSES or failures == MAX_FAILURES:
                break
            found = [done.strands.population()]
            if done.strands.efficiency > 0:
                found.append(done.strands.candidates())
            leads = found[-1].points.x[np.argsort(-found[-1].log_weights)[:2]]
            news = passes <= MAX_FAILURES and self._search_again(settler, notes, leads, 2 * count)
            if done.sound and not news:
                break
            pooled = done.strands.reference.grouped(Population.pooled(found))
            anchors = settler.settle(pooled, 4.0 * max(failures, 1)).population
        return done, anchors


def _tops(population: Population, modes: Modes) -> Array:
    """The population's highest point, unless a known mode is higher."""
    heights = population.points.log_target(1.0)
    known = (modes.log_prior + modes.log_like).max(initial=-np.inf)
    return population.points.x[[heights.argmax()] if heights.max() > known else []]


def _statistics(strands: Strands, size: float) -> dict[str, float]:
    return strands.rates | {"ess": size, "n_components": float(len(strands.reference.main.mixture))}


def _last_level(done: Pass, anchors: Population, found: symptoms.Symptoms = ()) -> Level:
    draws = Draws(done.kept.x, *done.evidence, done.symptoms() + found)
    return Level(anchors, _statistics(done.strands, done.size), draws=draws)


def _history(
    chain: Chain, anchors: Population, settler: Settler, log_z: float
) -> symptoms.Symptoms:
    """What the way to the posterior gives away."""
    explained = symptoms.explain(settler.modes, log_z)
    found = symptoms.of_estimates(log_z, *chain.product(anchors), explained)
    if not explained:
        return found + symptoms.of_levels(chain.statistics, MIN_LEVEL_SIZE)
    return (
        found if settler.meter.target.lattice.any() else found + symptoms.of_search(settler.modes)
    )
