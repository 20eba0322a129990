"""The kernel of Beck and Zuev (2011, section 2.1), which runs one Markov chain at each level.

Its local proposal is a Gaussian random walk from an anchor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from pymc_aims.core import convergence
from pymc_aims.core.aims_step import AIMSSteps, LogRatios, take_aims_steps
from pymc_aims.core.evidence import bridge_sampling, unvisited_mass
from pymc_aims.core.mixing import correlation_time
from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath
from pymc_aims.core.state import Chain, Draws, KernelState, Level
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.jit import jit

# A chain's errors are estimated by batch means, from this many blocks of consecutive states.
N_BLOCKS = 20
# A posterior chain with a smaller effective size than this is reported as poorly mixed.
MIN_EFFECTIVE_SIZE = 50
# The search for an initial state of positive density gives up after this many draws.
MAX_START_TRIES = 10_000
# Each scale that is tried gets a pilot run of this share of the chain's length.
PILOT_SHARE = 0.2
# The scales of successive pilot runs differ by this factor.
TUNING_FACTOR = 1.5
# A level tries at most this many scales in each direction.
MAX_PILOTS = 8
# A term whose logarithm is this far below that of the largest cannot change a sum.
NEGLIGIBLE_LOG_TERM = -40.0
# A chain needs this many states to have a variance.
MIN_LENGTH = 3
# A pilot run needs this many candidates to give an acceptance rate.
MIN_PILOT_CANDIDATES = 50
# In a pilot run, this many anchors take the place of the chain's states.
PILOT_STATES = 100
# The first guess at the scale comes from the standard deviations of this many anchors.
INITIAL_SCALE_POINTS = 1000


@jit(fastmath={"contract", "reassoc"})
def _anchor_sums(
    x: Array, logps: Array, anchors: Array, anchor_logps: Array, log_weights: Array, out: Array
) -> None:
    """Compute two log sums over the anchors θᵢ at each point of `x` (m, dim).

    `out[0]` receives log Σ wᵢ q(x|θᵢ), the density of all candidates. `out[1]` receives log π̂,
    which also has the local acceptance probability in each term. Both omit the normalising constant
    of q. `out[2]` is working memory.

    `anchors` has shape (dim, n). It and `x` are divided by the proposal's scale. A point that is
    itself an anchor omits its own term, so that it is treated like a new state at that location.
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
                if terms[i] - top > NEGLIGIBLE_LOG_TERM:
                    total += math.exp(terms[i] - top)
            out[row, p] = top + math.log(total)


@dataclass(frozen=True)
class GaussianProposal:
    """The local proposal q = N(θᵢ, diag(`scale`²)) around the anchors of the level at `beta`.

    It implements the protocol `core.aims_step.Proposal`.
    """

    anchors: Particles
    scale: Array  # (dim,)
    beta: float

    def propose(self, n: int, rng: Generator) -> tuple[Array, Array]:
        """Return candidates (n, dim), and the log density (n,) of the anchor of each."""
        chosen = self.anchors.points[
            rng.choice(len(self.anchors.points), n, p=self.anchors.weights)
        ]
        return chosen.x + self.scale * rng.standard_normal(chosen.x.shape), chosen.log_target(
            self.beta
        )

    def score(self, points: Points) -> LogRatios:
        """Return the points' log ratios for the local step, the global step and weighting."""
        logps, anchors = points.log_target(self.beta), self.anchors.points
        possible = logps > -np.inf
        out = np.empty((3, max(len(points), len(anchors))))
        _anchor_sums(
            points.x[possible] / self.scale,
            logps[possible],
            np.ascontiguousarray((anchors.x / self.scale).T),
            anchors.log_target(self.beta),
            np.log(self.anchors.weights),
            out,
        )
        scores = np.full((2, len(points)), -np.inf)
        constant = np.log(self.scale * np.sqrt(2 * np.pi)).sum()
        scores[:, possible] = logps[possible] - out[:2, : possible.sum()] + constant
        return LogRatios(logps, global_score=scores[1], log_weight=scores[0])

    def start(self, path: CountedPath, rng: Generator) -> Points:
        """Return an initial state near the heaviest anchor, as the end of section 2.1 advises."""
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
        """Estimate the global acceptance rate from `n` candidates, with anchors as the states."""
        x, anchor_logps = self.propose(n, rng)
        candidates = self.score(path.evaluate(x, rng))
        states = self.score(self.anchors.resample(PILOT_STATES, rng)).global_score
        local = np.exp(np.minimum(candidates.local_score - anchor_logps, 0))
        return float(
            local @ np.exp(np.minimum(candidates.global_score[:, None] - states, 0)).mean(1) / n
        )


def _tune_scale(
    proposal: GaussianProposal, n: int, path: CountedPath, rng: Generator
) -> GaussianProposal:
    """Return the proposal with a scale that gives a higher global acceptance rate (section 2.3).

    The scale is reduced for as long as the rate rises. If the first reduction does not help, the
    scale is increased instead. Each pilot run has `n` candidates.
    """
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
    """Cut a chain into consecutive blocks, and return an array of shape (steps, blocks, ...).

    The first few values are dropped if the length is not a multiple of the number of blocks.
    """
    blocks = min(N_BLOCKS, len(values))
    return values[len(values) % blocks :].reshape(blocks, -1, *values.shape[1:]).swapaxes(0, 1)


def _make_level(aims_steps: AIMSSteps, visits: Array, scale: Array) -> Level:
    """Return the level whose states are the rows `visits` of `aims_steps.pool`."""
    states = aims_steps.pool[visits]
    time = correlation_time(_in_blocks(states.features()))
    size = min(len(states) / time, aims_steps.global_accepts + 1)
    statistics = {
        "local_accept_rate": aims_steps.local_accepts / len(aims_steps.visits),
        "global_accept_rate": aims_steps.global_accepts / len(aims_steps.visits),
        "ess": size,
        "scale": float(np.exp(np.log(scale).mean())),
    }
    return Level(Particles.of(states, np.zeros(len(states)), size), statistics, sample=states.x)


def _make_draws(aims_steps: AIMSSteps, level: Level, count: int) -> Draws:
    """Return the last `count` states, with the bridge sampling evidence and the failed checks."""
    states = _in_blocks(aims_steps.ratios[aims_steps.visits[:, 0]])
    candidates, size = _in_blocks(aims_steps.ratios[aims_steps.candidates]), level.particles.ess
    evidence = bridge_sampling(states, candidates, size)
    unvisited = unvisited_mass(states, candidates, evidence.log_z)
    diagnostics = convergence.check_draws(
        len(level.particles.points), size, MIN_EFFECTIVE_SIZE, evidence.se, unvisited
    )
    return Draws(level.particles.points.x[-count:], *evidence, diagnostics)


@dataclass(frozen=True, kw_only=True)
class LastProposal(KernelState):
    """The proposal at β = 1, which is kept so that the chain can be extended."""

    anchors: Particles
    scale: Array


@dataclass(frozen=True)
class RandomWalkKernel:
    """The paper's implementation of `core.anneal.Kernel`. See `pymc_aims.RandomWalk`.

    Level 0 is the prior, which needs no scale. Row j of `scales` (levels, dim) is thus used at
    level j + 1, and entry j of `lengths` at level j. The last of each is used for all later levels.
    Without `scales`, the scale is tuned at each level.
    """

    scales: Array | None = None
    lengths: tuple[int, ...] = ()
    effort: ClassVar[float] = 1.0

    def _length(self, level: int, draws: int) -> int:
        """Return the number of states at a level, where level 0 is the prior."""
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
        """Run the Markov chain of the level at `beta`. At β = 1 its states are the draws."""
        index = len(chain.statistics)
        length = max(draws, MIN_LENGTH) if beta == 1 else self._length(index, draws)
        if self.scales is not None:
            proposal = GaussianProposal(
                anchors, self.scales[min(index, len(self.scales)) - 1], beta
            )
        else:
            spread = anchors.resample(INITIAL_SCALE_POINTS, rng).x.std(0)
            guess = chain.statistics[-1].get("scale", np.median(spread) / 2 or 1.0)
            proposal = GaussianProposal(anchors, np.full(path.target.dim, guess), beta)
            proposal = _tune_scale(
                proposal, max(int(PILOT_SHARE * length), MIN_PILOT_CANDIDATES), path, rng
            )
        aims_steps = take_aims_steps(proposal, proposal.start(path, rng), length - 1, path, rng)
        level = _make_level(aims_steps, np.r_[0, aims_steps.visits[:, 0]], proposal.scale)
        if beta < 1:
            return level
        result = _make_draws(aims_steps, level, draws)
        diagnostics = convergence.compare_evidence_estimates(
            result.log_z, *chain.product_estimate(anchors), explained=False
        )
        result = result._replace(diagnostics=result.diagnostics + diagnostics)
        return replace(
            level, kernel_state=LastProposal(anchors=anchors, scale=proposal.scale), draws=result
        )

    def draw_more(self, chain: Chain, draws: int, path: CountedPath, rng: Generator) -> Level:
        """Continue the chain at β = 1 from its last state."""
        assert chain.particles is not None
        state = chain.kernel_state
        assert isinstance(state, LastProposal)
        proposal = GaussianProposal(state.anchors, state.scale, 1.0)
        aims_steps = take_aims_steps(
            proposal, chain.particles.points[-1:], max(draws, 2), path, rng
        )
        level = _make_level(aims_steps, aims_steps.visits[:, 0], proposal.scale)
        return replace(level, kernel_state=state, draws=_make_draws(aims_steps, level, draws))

    def retry_state(self, chains: Sequence[Chain]) -> KernelState:
        """Return an empty state, since this kernel learns nothing from a failed attempt."""
        return KernelState()
