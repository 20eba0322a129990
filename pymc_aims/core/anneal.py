"""The AIMS procedure: a generator of levels from the prior to the posterior (section 2.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath, NormalisedDensity
from pymc_aims.core.schedule import Schedule
from pymc_aims.core.state import Chain, Draws, KernelState, Level
from pymc_aims.core.target import Target
from pymc_aims.utils.arrays import Array

MAX_LEVELS = 2000  # 200 dimensions take about 100 at the default threshold
MAX_PRIOR_DRAWS = 500_000  # in search of a likelihood that is zero nearly everywhere
REMOTE = 5.0  # log prior below a population's lowest, from which a point is far out
MAX_BATCH_VALUES = 10_000_000  # bounds the memory of that search
ALIVE = 50  # points of positive likelihood that are enough for a first fit
ALIVE_PER_DIM = 5  # more of them for each dimension
ALIVE_SHARE = 0.25  # of the first draws, which is enough in any case


class Kernel(Protocol):
    """A way to sample one level. It holds settings only; its memory is a `KernelState`."""

    @property
    def effort(self) -> float:
        """The size of its levels, against the usual."""

    def initial_size(self, dim: int, draws: int, attempt: int) -> int:
        """How many prior draws to start from."""

    def sample_level(
        self,
        chain: Chain,
        anchors: Particles,
        beta: float,
        draws: int,
        path: CountedPath,
        rng: Generator,
    ) -> Level:
        """Sample the level after the chain's last. At β = 1 that includes the `draws`."""

    def draw_more(self, chain: Chain, draws: int, path: CountedPath, rng: Generator) -> Level:
        """Go on at β = 1 for a further `draws`."""

    def retry_state(self, chains: Sequence[Chain]) -> KernelState:
        """That with which a chain starts over, after these have shown symptoms."""


K = TypeVar("K", bound=Kernel, covariant=True)


def next_level(chain: Chain, plan: "Plan[Kernel]", path: CountedPath, rng: Generator) -> Level:
    """The chain's next level on the meter's path, or further draws if it has some."""
    if chain.draws is not None:
        return plan.kernel.draw_more(chain, plan.draws - chain.n_draws, path, rng)
    if chain.particles is None:
        return _first_level(chain, plan, path, rng)
    beta, anchors = next_anchors(chain, plan.schedule)
    return tempered(chain, anchors, beta, plan, path, rng)


class Route(Protocol):
    """A way to the posterior, which chooses the target and the path that `next_level` samples.

    A plain model uses `next_level` itself. Other routes start from the draws of an earlier result,
    or sample a smaller target and then restore the variables that they left out.
    """

    def __call__(self, chain: Chain, plan: "Plan[Any]", path: CountedPath, rng: Generator) -> Level:
        """Return the chain's next level. One with no statistics adds work to the last level."""


@dataclass(frozen=True)
class Plan(Generic[K]):
    """Everything that a run is told."""

    kernel: K
    schedule: Schedule
    draws: int
    keep_levels: bool = False
    budget: float = np.inf  # of evaluations
    start: Array | None = None  # stands in for the prior draws
    earlier: Array | None = None  # draws of an earlier result, which a route may start from
    route: Route = next_level


def anneal(
    target: Target, plan: Plan, chain: Chain, start: NormalisedDensity | None = None
) -> Iterator[Chain]:
    """Yield the chain after each level of the path from `start`, or from the prior.

    It ends when the chain has its draws.
    """
    while chain.n_draws < plan.draws:
        seen = chain.particles.points.log_prior.min() if chain.particles else -np.inf
        path = CountedPath(target, plan.budget - chain.evaluations, seen - REMOTE).starting_at(
            start
        )
        rng = chain.rng()
        if len(chain.statistics) > MAX_LEVELS and plan.schedule.betas is None:
            raise RuntimeError(
                f"After {MAX_LEVELS} levels β is only {chain.beta:.3g}. Lower `threshold`, or "
                "check that the likelihood is bounded and that the posterior is proper."
            )
        with np.errstate(all="ignore"):  # far candidates overflow, and so get zero density
            level = plan.route(chain, plan, path, rng)
            if not level.statistics:
                chain = _prolonged(chain, level, path)
            elif chain.draws is None:
                chain = _advanced(chain, level, plan, path, rng)
            else:
                chain = _extended(chain, level, path)
        yield chain


def next_anchors(chain: Chain, schedule: Schedule) -> tuple[float, Particles]:
    """The next level's β, and the chain's population reweighted to it."""
    assert chain.particles is not None
    beta = schedule.next_beta(chain.beta, chain.particles)
    return beta, chain.particles.reweighted(beta - chain.beta)


def tempered(
    chain: Chain, anchors: Particles, beta: float, plan: Plan, path: CountedPath, rng: Generator
) -> Level:
    """The level at `beta`, whose `anchors` are the chain's population reweighted."""
    assert chain.particles is not None
    level = plan.kernel.sample_level(chain, anchors, beta, plan.draws, path, rng)
    statistics = {
        "beta": beta,
        "weights_ess": anchors.size,
        "log_mean_weight": chain.particles.log_mean_weight(beta - chain.beta),
    }
    return replace(level, statistics=statistics | level.statistics)


def impossible(target: Target, tried: int) -> ValueError:
    return ValueError(
        f"The likelihood of {target.hints.likelihood} is zero or NaN at all {tried:,} "
        "starting points tried. Check that the data are possible under the model "
        "(`model.debug()`), move the priors to where they are, or soften hard constraints. "
        "For the chance of a constraint that is seldom met, use pm_aims.probability."
    )


def _first_level(chain: Chain, plan: Plan, path: CountedPath, rng: Generator) -> Level:
    """Draw from the path's start until enough points have a positive likelihood."""
    target = path.target
    n = plan.kernel.initial_size(target.dim, plan.draws, chain.attempt)
    first = path.evaluate(path.draw_start(n, rng) if plan.start is None else plan.start, rng)
    possible = first.log_like > -np.inf
    alive, tried = first[possible], len(first)
    wanted = min(int(ALIVE_SHARE * n), ALIVE + ALIVE_PER_DIM * target.dim) + 1
    while len(alive) < wanted and tried < MAX_PRIOR_DRAWS and plan.start is None:
        more = min(tried * (wanted / (len(alive) + 1) - 1) + n, tried, MAX_PRIOR_DRAWS - tried)
        more = int(min(more, MAX_BATCH_VALUES / target.dim))
        points = path.evaluate(path.draw_start(more, rng), rng)
        alive, tried = Points.join([alive, points[points.log_like > -np.inf]]), tried + more
    if not len(alive):
        raise impossible(target, tried)
    particles = Particles.of(alive, np.zeros(len(alive)))
    if tried > len(alive):  # one point carries the weight of all the impossible ones
        void = replace(alive[:1], log_like=np.array([-np.inf]))
        log_weights = np.r_[particles.log_weights, np.log(tried - len(alive))]
        particles = Particles.of(Points.join([alive, void]), log_weights)
    statistics = {"beta": 0.0, "ess": float(len(alive))}
    if plan.start is not None:
        statistics["log_mean_weight"] = np.nan  # of the start against the prior: unknown
    return Level(
        particles, statistics, chain.kernel_state, sample=first.x[first.log_prior > -np.inf]
    )


def _advanced(chain: Chain, level: Level, plan: Plan, path: CountedPath, rng: Generator) -> Chain:
    costs = {"n_evaluations": float(path.evaluations), "n_nan": float(path.nans)}
    kept = chain.kept
    if plan.keep_levels:
        sample = level.sample if level.draws is None else level.draws.x
        kept += (level.particles.resample(plan.draws, rng).x if sample is None else sample,)
    return replace(
        chain,
        statistics=(*chain.statistics, level.statistics | costs),
        particles=level.particles,
        kernel_state=level.kernel_state,
        route_state=level.route_state,
        kept=kept,
        draws=level.draws,
    )


def _prolonged(chain: Chain, level: Level, path: CountedPath) -> Chain:
    """The chain after more work on its last level."""
    last = dict(chain.statistics[-1])
    last["n_evaluations"] += path.evaluations
    last["n_nan"] += path.nans
    last["ess"] += level.statistics.get("ess", 0.0)
    statistics = (*chain.statistics[:-1], last)
    return replace(
        chain,
        statistics=statistics,
        particles=level.particles,
        kernel_state=level.kernel_state,
        route_state=level.route_state,
    )


def _extended(chain: Chain, level: Level, path: CountedPath) -> Chain:
    """The chain with more draws, and the evidence pooled in proportion to them."""
    old, new = chain.draws, level.draws
    assert old is not None
    assert new is not None
    share = len(new.x) / (len(old.x) + len(new.x))
    log_z = (1 - share) * old.log_z + share * new.log_z
    se = float(np.hypot((1 - share) * old.log_z_se, share * new.log_z_se))
    # More draws cure a lack of draws, and nothing else.
    found = tuple(each for each in old.diagnostics if each.hides_mass) or new.diagnostics
    draws = Draws(np.vstack([old.x, new.x]), log_z, se, found)
    return replace(_prolonged(chain, level, path), draws=draws)
