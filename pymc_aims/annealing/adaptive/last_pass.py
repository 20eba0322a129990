"""The posterior draws: exact Markov chains under a frozen reference, thinned until independent."""

import math
from typing import NamedTuple

import numpy as np

from pymc_aims.annealing import symptoms
from pymc_aims.annealing.adaptive.level import POOR, LevelSampler
from pymc_aims.annealing.adaptive.reference import Reference
from pymc_aims.annealing.adaptive.strands import Mover, Strands
from pymc_aims.annealing.evidence import USUAL_DRAWS, Evidence, bridge, unvisited_mass
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.tails import Tail, tail_of
from pymc_aims.reference.warps.margin import long_ranges

DRAWS_PER_STRAND = 10
MIN_STRANDS, MAX_STRANDS = 40, 1000  # the evidence's error is a spread over strands
INDEPENDENT = 1.5  # correlation time of the kept draws at which thinning stops
NEARLY = 1.9  # the same where each step pays for local moves; over it a pass is not sound
GROWTH = (1.25, 2)  # of the thinning at a time: no step is lost, so it may well be cautious
MAX_THINNING = 24  # bounds the memory; beyond it the local moves are repeated instead
TRIAL_THINNING = 6  # with so many candidates for each draw, a trial has seen what it will
MAX_SE = 0.025  # of the log evidence, above which the pass goes on
LENIENCE = 1.3  # by which that bound grows each time that only dear local moves could meet it
LOCAL = 0.15  # efficiency under which local moves are cheaper than more candidates
PILOT_STRANDS, PILOT_STEPS = 100, 24  # enough to measure a correlation time up to about ten
BRISK, MAX_REPEATS = 4, 8  # a correlation time that thinning handles; the repeats that may serve it


class Pass(NamedTuple):
    strands: Strands
    kept: Points
    correlation_time: float  # of the kept draws
    evidence: Evidence
    unvisited: float
    tail: Tail | None  # of the ratios, unless local moves make up for it
    heavy: bool  # whether the candidates show a region that the reference should cover better
    moving: bool  # whether the draws differ from the anchors, which were to be the posterior too

    @property
    def size(self) -> float:
        return len(self.kept) / self.correlation_time

    def symptoms(self) -> symptoms.Symptoms:
        count, se = len(self.kept), self.evidence.se
        found = symptoms.of_draws(count, self.size, symptoms.MIN_SHARE * count, se, self.unvisited)
        found += () if self.tail is None else symptoms.of_tail(self.tail)
        return (*found, symptoms.MOVING) if self.moving else found

    @property
    def sound(self) -> bool:
        return self.correlation_time < NEARLY and not self.symptoms()


def frozen_mover(sampler: LevelSampler, reference: Reference, anchors: Population) -> Mover:
    """Local moves tuned on a pilot run: their step size, and how many make a step's worth.

    Candidates that are of any use get as many evaluations, since they alone cross between modes.
    """
    mover, meter, rng, before = (
        sampler.mover(),
        sampler.meter,
        sampler.rng,
        sampler.meter.evaluations,
    )
    pilot = Strands(reference, anchors, 1.0, anchors.resample(PILOT_STRANDS, rng), rng)
    pilot.run(PILOT_STEPS, mover, meter, rng)
    cost = (meter.evaluations - before) / (PILOT_STRANDS * PILOT_STEPS)
    slowness = pilot.correlation_time(pilot.settled_steps) / BRISK
    repeats = int(np.clip(slowness**2, 1, MAX_REPEATS * max(sampler.effort, 1)))
    if max(pilot.efficiency, sampler.tuning.efficiency) > POOR:
        mover.candidates = min(math.ceil(repeats * cost / 2), MAX_THINNING)
        repeats = math.ceil(repeats / 2)
    mover.repeats *= repeats
    sampler.tuning, mover.frozen = sampler.tuning._replace(step=mover.step), True
    return mover


def _needs_local_moves(sampler: LevelSampler, strands: Strands) -> bool:
    least = max(LOCAL * sampler.ceiling, sampler.poor(strands.reference))
    poor = sampler.tuning.local or sampler.tuning.efficiency < least
    # One cell of a long range, such as an end, can hold mass that no smooth density proposes.
    return poor or long_ranges(strands.states.x, sampler.meter.target.lattice)


def last_pass(sampler: LevelSampler, anchors: Population, draws: int, trial: bool = False) -> Pass:
    """Fit the reference once more, freeze it, and draw. The `anchors` are in the sampler's domain.

    A `trial` ends early if the ratios have a heavy tail, for which a refit does more.
    """
    meter, rng, reference = sampler.meter, sampler.rng, sampler.fit(anchors)
    count = int(np.clip(draws // DRAWS_PER_STRAND, MIN_STRANDS, MAX_STRANDS))
    length = max(math.ceil(draws / count), DRAWS_PER_STRAND)
    strands = Strands(reference, anchors, 1.0, anchors.resample(count, rng), rng)
    local = _needs_local_moves(sampler, strands)
    mover = frozen_mover(sampler, reference, anchors) if local else None
    each = mover.candidates if mover else 1
    useful = not local or each > 1  # whether the candidates are, as importance samples
    crowded = sampler.crowded  # a short pass often sees none of the slight peaks
    thinning, most = 1, max(math.ceil(MAX_THINNING * min(sampler.effort, 1)), 2)
    began, wanted = meter.evaluations, MAX_SE * math.sqrt(max(USUAL_DRAWS / draws, 1))
    while True:
        burn_in = 2 * thinning + 1
        strands.run(burn_in + thinning * (length - 1) + 1 - strands.steps, mover, meter, rng)
        kept = burn_in + thinning * np.arange(length)
        time, ratios = strands.correlation_time(kept), strands.state_ratios[burn_in:]
        # Where the ratios are high, all that a strand adds to its candidates is where it started.
        size = count / 2 if useful else len(kept) * count / time
        evidence = bridge(ratios, strands.candidate_ratios, size)
        tail = tail_of(strands.candidate_ratios.ravel(), thinning * each)
        sticky = tail.sticky or crowded
        mixed = time < NEARLY if local else time < INDEPENDENT and not sticky
        if local and mixed and evidence.se > wanted:
            strands.more_candidates((meter.evaluations - began) // (2 * count) + 1, meter, rng)
            evidence, wanted = bridge(ratios, strands.candidate_ratios, size), LENIENCE * wanted
        abandoned = trial and useful and tail.heavy and thinning * each >= TRIAL_THINNING
        if sticky and not local:  # a low effort may cost mixing, which shows, but not the tails
            most = MAX_THINNING
        if abandoned or thinning >= most or (mixed and evidence.se <= wanted):
            break
        thinning = min(math.ceil(thinning * np.clip(time / INDEPENDENT, *GROWTH)), most)
    unvisited = unvisited_mass(ratios, strands.candidate_ratios, evidence.log_z)
    if useful:  # the states pull the bridge down by about the mass that they lack
        evidence = evidence._replace(se=math.hypot(evidence.se, max(unvisited, 0)))
    states = strands.visited(kept)
    moving = anchors.differs(Population.of(states, np.zeros(len(states)), len(states) / time), rng)
    return Pass(
        strands,
        states[:draws],
        time,
        evidence,
        unvisited,
        None if local else tail,
        useful and tail.heavy,
        moving,
    )
