"""The AIMS procedure: a generator of levels from the prior to the posterior (section 2.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.schedule import Schedule
from pymc_aims.annealing.state import Chain, Draws, Level, Notes
from pymc_aims.annealing.symptoms import after_more_draws
from pymc_aims.annealing.target import Meter, Target
from pymc_aims.arrays import Array

MAX_LEVELS = 2000  # 200 dimensions take about 100 at the default threshold
MAX_PRIOR_DRAWS = 500_000  # in search of a likelihood that is zero nearly everywhere
REMOTE = 5.0  # log prior below a population's lowest, from which a point is a stray
MAX_BATCH_VALUES = 10_000_000  # bounds the memory of that search


class Kernel(Protocol):
    """A way to sample one level. It holds settings only; its memory is the chain's `notes`."""

    def prior_size(self, dim: int, draws: int, attempt: int) -> int:
        """How many prior draws to start from."""

    def sample_level(
        self,
        chain: Chain,
        anchors: Population,
        beta: float,
        draws: int,
        meter: Meter,
        rng: Generator,
    ) -> Level:
        """Sample the level after the chain's last. At β = 1 that includes the `draws`."""

    def draw_more(self, chain: Chain, draws: int, meter: Meter, rng: Generator) -> Level:
        """Go on at β = 1 for a further `draws`."""

    def lessons(self, chains: Sequence[Chain]) -> Notes:
        """The notes with which a chain starts over, after these have shown symptoms."""


@dataclass(frozen=True)
class Plan:
    """Everything that a run is told."""

    kernel: Kernel
    schedule: Schedule
    draws: int
    keep_levels: bool = False
    budget: float = np.inf  # of evaluations
    start: Array | None = None  # stands in for the prior draws


def anneal(target: Target, plan: Plan, chain: Chain) -> Iterator[Chain]:
    """Yield the chain after each level, until it has its draws."""
    while chain.n_draws < plan.draws:
        seen = chain.population.points.log_prior.min() if chain.population else -np.inf
        meter, rng = Meter(target, plan.budget - chain.evaluations, seen - REMOTE), chain.rng()
        with np.errstate(all="ignore"):  # far candidates overflow, and so get zero density
            if chain.draws is not None:
                level = plan.kernel.draw_more(chain, plan.draws - chain.n_draws, meter, rng)
                chain = _extended(chain, level, meter)
            else:
                chain = _advanced(chain, _next_level(chain, plan, meter, rng), plan, meter, rng)
        yield chain


def _next_level(chain: Chain, plan: Plan, meter: Meter, rng: Generator) -> Level:
    if chain.population is None:
        return _prior_level(chain, plan, meter, rng)
    if len(chain.statistics) > MAX_LEVELS and plan.schedule.betas is None:
        raise RuntimeError(
            f"After {MAX_LEVELS} levels β is only {chain.beta:.3g}. Lower `threshold`, or check "
            "that the likelihood is bounded and that the posterior is proper."
        )
    beta = plan.schedule.next_beta(chain.beta, chain.population)
    anchors = chain.population.reweighted(beta - chain.beta)
    level = plan.kernel.sample_level(chain, anchors, beta, plan.draws, meter, rng)
    statistics = {
        "beta": beta,
        "weights_ess": anchors.size,
        "log_mean_weight": chain.population.log_mean_weight(beta - chain.beta),
    }
    return replace(level, statistics=statistics | level.statistics)


def _prior_level(chain: Chain, plan: Plan, meter: Meter, rng: Generator) -> Level:
    """Draw from the prior, and go on drawing until enough points have a positive likelihood."""
    target = meter.target
    n = plan.kernel.prior_size(target.dim, plan.draws, chain.attempt)
    first = meter.evaluate(target.draw_prior(n, rng) if plan.start is None else plan.start, rng)
    possible = first.log_like > -np.inf
    alive, tried = first[possible], len(first)
    wanted = min(n // 4, 50 + 5 * target.dim) + 1
    while len(alive) < wanted and tried < MAX_PRIOR_DRAWS and plan.start is None:
        more = min(tried * (wanted / (len(alive) + 1) - 1) + n, tried, MAX_PRIOR_DRAWS - tried)
        more = int(min(more, MAX_BATCH_VALUES / target.dim))
        points = meter.evaluate(target.draw_prior(more, rng), rng)
        alive, tried = Points.join([alive, points[points.log_like > -np.inf]]), tried + more
    if not len(alive):
        raise ValueError(
            f"The likelihood of {target.describe_likelihood()} is zero or NaN at all {tried:,} "
            "starting points tried. Check that the data are possible under the model "
            "(`model.debug()`), move the priors to where they are, or soften hard constraints."
        )
    population = Population.of(alive, np.zeros(len(alive)))
    if tried > len(alive):  # one point carries the weight of all the impossible ones
        void = Points(alive.x[:1], alive.log_prior[:1], np.array([-np.inf]))
        log_weights = np.r_[population.log_weights, np.log(tried - len(alive))]
        population = Population.of(Points.join([alive, void]), log_weights)
    statistics = {"beta": 0.0, "ess": float(len(alive))}
    if plan.start is not None:
        statistics["log_mean_weight"] = np.nan  # of the start against the prior: unknown
    return Level(population, statistics, chain.notes, first.x[first.log_prior > -np.inf])


def _advanced(chain: Chain, level: Level, plan: Plan, meter: Meter, rng: Generator) -> Chain:
    costs = {"n_evaluations": float(meter.evaluations), "n_nan": float(meter.nans)}
    kept = chain.kept
    if plan.keep_levels:
        sample = level.sample if level.draws is None else level.draws.x
        kept += (level.population.resample(plan.draws, rng).x if sample is None else sample,)
    return replace(
        chain,
        statistics=(*chain.statistics, level.statistics | costs),
        population=level.population,
        notes=level.notes,
        kept=kept,
        draws=level.draws,
        witness=meter.witness if len(meter.witness) else chain.witness,
    )


def _extended(chain: Chain, level: Level, meter: Meter) -> Chain:
    """The chain with more draws, and the evidence pooled in proportion to them."""
    old, new, last = chain.draws, level.draws, dict(chain.statistics[-1])
    assert old is not None
    assert new is not None
    last["n_evaluations"] += meter.evaluations
    last["n_nan"] += meter.nans
    last["ess"] += level.statistics["ess"]
    share = len(new.x) / (len(old.x) + len(new.x))
    log_z = (1 - share) * old.log_z + share * new.log_z
    se = float(np.hypot((1 - share) * old.log_z_se, share * new.log_z_se))
    return replace(
        chain,
        statistics=(*chain.statistics[:-1], last),
        population=level.population,
        notes=level.notes,
        draws=Draws(
            np.vstack([old.x, new.x]), log_z, se, after_more_draws(old.symptoms, new.symptoms)
        ),
    )
