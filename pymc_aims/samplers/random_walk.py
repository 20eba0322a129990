"""The paper's kernel: one Markov chain a level, with Gaussian proposals around the anchors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from pymc_aims.core import convergence
from pymc_aims.core.aims_step import LogRatios, Sweeps, sweep
from pymc_aims.core.evidence import bridge, unvisited_mass
from pymc_aims.core.mixing import correlation_time
from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath
from pymc_aims.core.state import Chain, Draws, KernelState, Level
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.jit import jit

BLOCKS = 20  # a chain's error is judged from the spread of this many stretches of it
MIN_SIZE = 50  # effective draws, under which the posterior chain has not mixed
MAX_START_TRIES = 10_000
PILOT = 0.2  # of a chain's length, for each scale tried
TUNING_FACTOR = 1.5  # between the scales of two pilot runs
MAX_PILOTS = 8  # of a level
NEGLIGIBLE = -40.0  # log of a term too small to change a sum
MIN_LENGTH = 3  # states that have a variance
MIN_PILOT = 50  # candidates that give an acceptance rate
RATED = 100  # anchors that stand in for the states when a scale is rated
SPREAD = 1000  # anchors that give the first scale


@jit(fastmath={"contract", "reassoc"})
def _anchor_sums(
    x: Array, logps: Array, anchors: Array, anchor_logps: Array, log_weights: Array, out: Array
) -> None:
    """Log of Σ wᵢ q(x|θᵢ), and of the same with local acceptance, less q's constant.

    `anchors` is (dim, n), in units of the scale like `x`. Memory is one row of terms. A point that
    is itself an anchor leaves that one out, which is what a fresh state in its place would see.
    """
    terms = out[2]
    count = len(log_weights)
    for p in range(len(x)):
        for i in range(count):
            terms[i] = 0.0
        for j in range(x.shape[1]):
            for i in range(count):
                terms[i] += (x[p, j] - anchors[j, i]) ** 2
        for i in range(count):
            terms[i] = log_weights[i] - terms[i] / 2 if terms[i] > 0 else -1e300
        for row in range(2):
            top = -1e300
            for i in range(count):
                if row == 1 and logps[p] < anchor_logps[i]:
                    terms[i] += logps[p] - anchor_logps[i]
                top = terms[i] if terms[i] > top else top
            total = 0.0
            for i in range(count):
                if terms[i] - top > NEGLIGIBLE:
                    total += math.exp(terms[i] - top)
            out[row, p] = top + math.log(total)


@dataclass(frozen=True)
class GaussianProposal:
    """q = N(θᵢ, diag(`scale`²)) around weighted anchors, at one `beta`."""

    anchors: Particles
    scale: Array  # (dim,)
    beta: float

    def propose(self, n: int, rng: Generator) -> tuple[Array, Array]:
        chosen = self.anchors.points[
            rng.choice(len(self.anchors.points), n, p=self.anchors.weights)
        ]
        return chosen.x + self.scale * rng.standard_normal(chosen.x.shape), chosen.log_target(
            self.beta
        )

    def score(self, points: Points) -> LogRatios:
        logps, anchors = points.log_target(self.beta), self.anchors.points
        alive = logps > -np.inf
        out = np.empty((3, max(len(points), len(anchors))))
        _anchor_sums(
            points.x[alive] / self.scale,
            logps[alive],
            np.ascontiguousarray((anchors.x / self.scale).T),
            anchors.log_target(self.beta),
            np.log(self.anchors.weights),
            out,
        )
        scores = np.full((2, len(points)), -np.inf)
        constant = np.log(self.scale * np.sqrt(2 * np.pi)).sum()
        scores[:, alive] = logps[alive] - out[:2, : alive.sum()] + constant
        return LogRatios(logps, overall=scores[1], ratio=scores[0])

    def start(self, path: CountedPath, rng: Generator) -> Points:
        """A state near the heaviest anchor, as the paper's last remark in section 2.1 advises."""
        heaviest = self.anchors.points[self.anchors.log_weights.argmax()[None]]
        for _ in range(MAX_START_TRIES):
            state = path.evaluate(
                heaviest.x + self.scale * rng.standard_normal(len(self.scale)), rng
            )
            if state.log_like[0] > -np.inf:
                return state
        raise ValueError(
            f"No step from the heaviest anchor has a positive density at β = {self.beta:.3g}. "
            "Give RandomWalk a smaller `scale`, or use the default kernel."
        )

    def acceptance(self, n: int, path: CountedPath, rng: Generator) -> float:
        """The global rate at equilibrium, from `n` candidates; anchors stand in for the states."""
        x, anchor_logps = self.propose(n, rng)
        candidates = self.score(path.evaluate(x, rng))
        states = self.score(self.anchors.resample(RATED, rng)).overall
        local = np.exp(np.minimum(candidates.local - anchor_logps, 0))
        return float(
            local @ np.exp(np.minimum(candidates.overall[:, None] - states, 0)).mean(1) / n
        )


def tuned(
    proposal: GaussianProposal, n: int, path: CountedPath, rng: Generator
) -> GaussianProposal:
    """Walk the scale down, or else up, while the global acceptance rate rises (section 2.3)."""
    best, rate = proposal, proposal.acceptance(n, path, rng)
    for factor in (1 / TUNING_FACTOR, TUNING_FACTOR):
        for _ in range(MAX_PILOTS):
            trial = replace(best, scale=best.scale * factor)
            if (trial_rate := trial.acceptance(n, path, rng)) <= rate and rate > 0:
                break
            best, rate = trial, trial_rate
        if best is not proposal:
            break
    return best


def _in_blocks(values: Array) -> Array:
    """A chain as (steps, blocks, ...), less the first few values that do not fill a step."""
    blocks = min(BLOCKS, len(values))
    return values[len(values) % blocks :].reshape(blocks, -1, *values.shape[1:]).swapaxes(0, 1)


def _level(done: Sweeps, visits: Array, scale: Array) -> Level:
    states = done.pool[visits]
    time = correlation_time(_in_blocks(states.features()))
    size = min(len(states) / time, done.global_accepts + 1)
    statistics = {
        "local_accept_rate": done.local_accepts / len(done.visits),
        "global_accept_rate": done.global_accepts / len(done.visits),
        "ess": size,
        "scale": float(np.exp(np.log(scale).mean())),
    }
    return Level(Particles.of(states, np.zeros(len(states)), size), statistics, sample=states.x)


def _draws(done: Sweeps, level: Level, count: int) -> Draws:
    """The last `count` states, with the evidence bridged between the states and the candidates."""
    states = _in_blocks(done.ratios[done.visits[:, 0]])
    candidates, size = _in_blocks(done.ratios[done.candidates]), level.particles.size
    evidence = bridge(states, candidates, size)
    unvisited = unvisited_mass(states, candidates, evidence.log_z)
    found = convergence.of_draws(
        len(level.particles.points), size, MIN_SIZE, evidence.se, unvisited
    )
    return Draws(level.particles.points.x[-count:], *evidence, found)


@dataclass(frozen=True, kw_only=True)
class LastProposal(KernelState):
    """What the posterior chain needs to go on."""

    anchors: Particles
    scale: Array


@dataclass(frozen=True)
class RandomWalkKernel:
    """See `pymc_aims.RandomWalk`. Row j of `scales` (levels, dim) serves level j + 1."""

    scales: Array | None = None
    lengths: tuple[int, ...] = ()
    effort: ClassVar[float] = 1.0

    def _length(self, level: int, draws: int) -> int:
        return max(
            self.lengths[min(level, len(self.lengths) - 1)] if self.lengths else draws, MIN_LENGTH
        )

    def initial_size(self, dim: int, draws: int, attempt: int) -> int:
        return self._length(0, draws)

    def sample_level(
        self,
        chain: Chain,
        anchors: Particles,
        beta: float,
        draws: int,
        path: CountedPath,
        rng: Generator,
    ) -> Level:
        index = len(chain.statistics)
        length = max(draws, MIN_LENGTH) if beta == 1 else self._length(index, draws)
        if self.scales is not None:
            proposal = GaussianProposal(
                anchors, self.scales[min(index, len(self.scales)) - 1], beta
            )
        else:
            spread = anchors.resample(SPREAD, rng).x.std(0)
            guess = chain.statistics[-1].get("scale", np.median(spread) / 2 or 1.0)
            proposal = GaussianProposal(anchors, np.full(path.target.dim, guess), beta)
            proposal = tuned(proposal, max(int(PILOT * length), MIN_PILOT), path, rng)
        done = sweep(proposal, proposal.start(path, rng), length - 1, path, rng)
        level = _level(done, np.r_[0, done.visits[:, 0]], proposal.scale)
        if beta < 1:
            return level
        result = _draws(done, level, draws)
        found = convergence.of_estimates(result.log_z, *chain.product(anchors), explained=False)
        result = result._replace(diagnostics=result.diagnostics + found)
        return replace(
            level, kernel_state=LastProposal(anchors=anchors, scale=proposal.scale), draws=result
        )

    def draw_more(self, chain: Chain, draws: int, path: CountedPath, rng: Generator) -> Level:
        assert chain.particles is not None
        state = chain.kernel_state
        assert isinstance(state, LastProposal)
        proposal = GaussianProposal(state.anchors, state.scale, 1.0)
        done = sweep(proposal, chain.particles.points[-1:], max(draws, 2), path, rng)
        level = _level(done, done.visits[:, 0], proposal.scale)
        return replace(level, kernel_state=state, draws=_draws(done, level, draws))

    def retry_state(self, chains: Sequence[Chain]) -> KernelState:
        return KernelState()
