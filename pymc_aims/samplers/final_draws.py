"""The posterior draws: exact Markov chains under a frozen reference.

A pass's length is fixed at the end of its burn-in, from the pool and from that burn-in. So the
states that become draws have no say in when it stops.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_aims.core import convergence
from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.core.evidence import USUAL_DRAWS, Evidence, bridge, unvisited_mass
from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.tails import tail_of
from pymc_aims.samplers.context import Context
from pymc_aims.samplers.level import POOR, poor_efficiency
from pymc_aims.samplers.mcmc import MCMCChains, MCMCKernel
from pymc_aims.samplers.pool import ImportancePool
from pymc_aims.samplers.proposal_fitting import fit_proposal, probes_of
from pymc_aims.samplers.thinning import Forecast, local_thinning

DRAWS_PER_MCMC_CHAIN = 10
N_MCMC_CHAINS = (40, 1000)  # the least and the most; the evidence's error is their spread
LOCAL = 0.15  # efficiency under which local moves are cheaper than more candidates
PILOT_STEPS = 3  # of candidates alone, which give the acceptance rates
BURN_IN = 2  # times the thinning
PATIENCE = 3.0  # the most thinning of a first pass, times its candidates' efficiency
MAX_THINNING = 24  # bounds the memory; beyond it the local moves are repeated instead
WANTED_SE = 0.02  # of the log evidence, for the usual number of draws
MAX_EXTRA = 2.0  # candidates for the evidence alone, over the evaluations of the local moves
MAX_TIME = 1.9  # correlation time of the draws, over which a pass has failed
MAX_LOCAL_TIME = 2.25  # the same under local moves, where another pass costs more than all else
MAX_FORECAST = 3.0  # the same of the time that its candidates imply, which is far noisier


class Pass(NamedTuple):
    kept: Points
    size: float  # their effective size
    evidence: Evidence
    statistics: dict[str, float]
    diagnostics: Diagnostics
    pool: ImportancePool  # with this pass's points
    factored: bool  # whether the reference had independent blocks
    adequate: bool = True  # whether it was long enough for what it met
    thinning: float = 1.0

    @property
    def moving(self) -> bool:
        return any(each.kind is Kind.NOT_STATIONARY for each in self.diagnostics)


class Length(NamedTuple):
    thinning: float  # steps from one draw to the next
    mcmc_kernel: MCMCKernel | None = None
    extra: int = 0  # further candidates of each strand, for the evidence alone


def _plan_candidates(
    context: Context, mcmc_chains: MCMCChains, pool: ImportancePool, least: float, wanted_se: float
) -> Length:
    """A few heavy points may call for a very long pass. A short one and a refit cost less."""
    most = max(PATIENCE / context.tuning.efficiency, 2 * least)
    mcmc_chains.run(PILOT_STEPS, None, context.path, context.rng)
    pilot = ImportancePool(1.0, probes_of(context, pool.particles))
    pilot = pilot.with_candidates(*mcmc_chains.candidates(), None)
    forecast = Forecast.of(mcmc_chains, pilot.particles, context.rng)
    # The variance of an importance estimate is about 1 / efficiency − 1 over the candidates.
    needed = (1 / max(mcmc_chains.efficiency, POOR) - 1) / wanted_se**2
    thinning = max(
        forecast.thinning(MAX_THINNING), needed / len(mcmc_chains) / DRAWS_PER_MCMC_CHAIN
    )
    return Length(min(thinning, most))


def _plan_local_moves(
    context: Context, mcmc_chains: MCMCChains, length: int, wanted_se: float
) -> Length:
    path = context.path
    mcmc_kernel, thinning = local_thinning(context, mcmc_chains)
    steps, states = thinning * length, mcmc_chains.state_ratios[mcmc_chains.settled_steps]
    se = bridge(states, mcmc_chains.candidate_ratios, states.size / (1 + thinning)).se
    lacking = (
        mcmc_chains.proposed * (se / wanted_se) ** 2 / len(mcmc_chains)
        - steps * mcmc_kernel.candidates
    )
    before = path.evaluations
    mcmc_chains.run(1, mcmc_kernel, path, context.rng)
    affordable = MAX_EXTRA * steps * (path.evaluations - before) / len(mcmc_chains)
    return Length(thinning, mcmc_kernel, int(np.clip(np.nan_to_num(lacking), 0, affordable)))


def last_pass(context: Context, pool: ImportancePool, draws: int, least: float = 1.0) -> Pass:
    """Fit the reference once more, freeze it, and draw with at `least` this thinning."""
    path, rng, anchors = context.path, context.rng, pool.particles
    proposal = fit_proposal(context, anchors)
    count = int(np.clip(draws // DRAWS_PER_MCMC_CHAIN, *N_MCMC_CHAINS))
    length = max(math.ceil(draws / count), DRAWS_PER_MCMC_CHAIN)
    mcmc_chains = MCMCChains(proposal, anchors, 1.0, anchors.resample(count, rng), rng)
    wanted_se = WANTED_SE * math.sqrt(max(USUAL_DRAWS / draws, 1))
    poor = max(LOCAL * context.max_accept_rate, poor_efficiency(context, proposal))
    if context.tuning.local or context.tuning.efficiency < poor:
        thinning, mcmc_kernel, extra = _plan_local_moves(context, mcmc_chains, length, wanted_se)
    else:
        thinning, mcmc_kernel, extra = _plan_candidates(
            context, mcmc_chains, pool, least, wanted_se
        )
    thinning = min(max(thinning, least), MAX_THINNING)

    piloted, unweighed = mcmc_chains.steps, len(mcmc_chains.candidate_ratios)
    burn_in = max(piloted, round(BURN_IN * thinning))
    kept = burn_in + np.rint(thinning * np.arange(length)).astype(int)
    mcmc_chains.run(kept[-1] + 1 - piloted, mcmc_kernel, path, rng)
    mcmc_chains.more_candidates(extra, path, rng)

    time, states = mcmc_chains.correlation_time(kept), mcmc_chains.visited(kept)
    ratios, candidates = (
        mcmc_chains.state_ratios[burn_in:],
        mcmc_chains.candidate_ratios[unweighed:],
    )
    useful = (
        mcmc_kernel is None or mcmc_kernel.candidates > 1
    )  # whether the candidates are importance samples
    # Where the ratios are high, all that a strand adds to its candidates is where it started.
    evidence = bridge(ratios, candidates, count / 2 if useful else len(states) / time)
    unvisited = unvisited_mass(ratios, candidates, evidence.log_z)
    if useful:  # the states pull the bridge down by about the mass that they lack
        evidence = evidence._replace(se=math.hypot(evidence.se, max(unvisited, 0)))
    size = draws / time
    found = convergence.of_draws(draws, size, convergence.MIN_SHARE * draws, evidence.se, unvisited)
    visited = Particles.of(states, np.zeros(len(states)), len(states) / time)
    if anchors.differs(visited, rng):
        found += (Diagnostic(Kind.NOT_STATIONARY),)
    adequate = time < (MAX_LOCAL_TIME if mcmc_kernel else MAX_TIME) and evidence.se < 2 * wanted_se
    if mcmc_kernel is None:
        found += convergence.of_tail(tail_of(candidates.ravel(), thinning))
        if own := ImportancePool(1.0).with_candidates(*mcmc_chains.candidates(), None).candidates:
            adequate &= Forecast.of(mcmc_chains, own, rng).time(thinning) < MAX_FORECAST
    if found or not adequate:
        pool = pool.faded(1 / 2).with_candidates(*mcmc_chains.candidates(), proposal)
        pool = pool.with_states(mcmc_chains.particles()) if mcmc_kernel else pool
    statistics, factored = mcmc_chains.statistics, proposal.product is not None
    adequate |= thinning == MAX_THINNING and mcmc_kernel is not None
    return Pass(
        states[:draws], size, evidence, statistics, found, pool, factored, adequate, thinning
    )
