"""The posterior draws: exact Markov chains under a frozen reference, thinned until independent."""

import math
from typing import NamedTuple

import numpy as np

from pymc_aims.annealing import symptoms
from pymc_aims.annealing.adaptive.reference import Reference
from pymc_aims.annealing.adaptive.settling import Settler
from pymc_aims.annealing.adaptive.strands import Mover, Strands
from pymc_aims.annealing.evidence import Evidence, bridge, unvisited_mass
from pymc_aims.annealing.mixing import shifted
from pymc_aims.annealing.population import Points, Population

DRAWS_PER_STRAND = 10
MIN_STRANDS, MAX_STRANDS = 40, 1000  # the evidence's error is a spread over strands
INDEPENDENT = 1.5  # correlation time of the kept draws at which thinning stops
MAX_THINNING = 24  # bounds the memory; beyond it the local moves are repeated instead
MAX_SE = 0.025  # of the log evidence, above which the pass goes on
LOCAL = 0.15  # efficiency under which local moves are cheaper than more candidates
MIN_SHARE = 0.3  # of independent draws, under which the result comes with a warning


class Pass(NamedTuple):
    strands: Strands
    kept: Points
    correlation_time: float  # of the kept draws
    evidence: Evidence
    unvisited: float
    moving: bool  # whether the draws differ from the anchors, which were to be the posterior too

    @property
    def size(self) -> float:
        return len(self.kept) / self.correlation_time

    def symptoms(self) -> tuple[str, ...]:
        count, se = len(self.kept), self.evidence.se
        found = symptoms.of_draws(count, self.size, MIN_SHARE * count, se, self.unvisited)
        return (*found, symptoms.MOVING) if self.moving else found

    @property
    def sound(self) -> bool:
        return self.correlation_time < 1.3 * INDEPENDENT and not self.symptoms()


def frozen_mover(settler: Settler, reference: Reference, anchors: Population) -> Mover:
    """Local moves tuned on a pilot run: their step size, and how many make a step's worth."""
    mover, rng = settler.mover(), settler.rng
    pilot = Strands(reference, anchors, 1.0, anchors.resample(100, rng), rng)
    pilot.run(24, mover, settler.meter, rng)
    slowness = pilot.correlation_time(pilot.settled_steps) / 4
    mover.repeats *= int(np.clip(slowness**2, 1, 8 * max(settler.effort, 1)))
    settler.tuning.step, mover.frozen = mover.step, True
    return mover


def last_pass(settler: Settler, anchors: Population, draws: int, local: bool = False) -> Pass:
    """Fit the reference once more, freeze it, and draw."""
    meter, rng, reference = settler.meter, settler.rng, settler.fit(anchors)
    count = int(np.clip(draws // DRAWS_PER_STRAND, MIN_STRANDS, MAX_STRANDS))
    length = max(math.ceil(draws / count), DRAWS_PER_STRAND)
    strands = Strands(reference, anchors, 1.0, anchors.resample(count, rng), rng)
    local = local or settler.tuning.local or settler.tuning.efficiency < LOCAL
    mover = frozen_mover(settler, reference, anchors) if local else None
    thinning, most = 1, max(math.ceil(MAX_THINNING * min(settler.effort, 1)), 2)
    while True:
        burn_in = 2 * thinning + 1
        strands.run(burn_in + thinning * (length - 1) + 1 - strands.steps, mover, meter, rng)
        kept = burn_in + thinning * np.arange(length)
        time = strands.correlation_time(kept)
        ratios, candidates = strands.state_ratios[burn_in:], strands.candidate_ratios
        # Without local moves, all that a strand adds to its candidates is where it started.
        evidence = bridge(ratios, candidates, len(kept) * count / time if local else count / 2)
        precise = evidence.se <= MAX_SE * math.sqrt(max(2000 / draws, 1))
        if (time < INDEPENDENT and precise) or thinning >= most:
            break
        thinning = min(math.ceil(thinning * np.clip(time / INDEPENDENT, 1.25, 2)), most)
    unvisited = unvisited_mass(ratios, candidates, evidence.log_z)
    states, before = strands.visited(kept), anchors.resample(4000, rng).features()
    moving = shifted(before, min(anchors.size, 4000), states.features(), len(states) / time)
    return Pass(strands, states[:draws], time, evidence, unvisited, moving)
