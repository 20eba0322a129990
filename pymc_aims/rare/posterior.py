"""Cover a whole posterior with a proposal, including the modes that its draws lack.

A mode may be too light to hold any of a fit's draws, and still carry most of a small probability.
A fit may also have missed a heavy mode. So the modes are searched for again, from the prior.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag
from scipy.special import chdtri

from pymc_aims.core.path import BudgetSpentError, CountedPath, NormalisedDensity
from pymc_aims.core.target import FunctionTarget
from pymc_aims.modes.bfgs import optimise
from pymc_aims.modes.greedy_search import record
from pymc_aims.modes.modes import Modes
from pymc_aims.proposals.mixture import Mixture, lightest_tails, triangular_whitenings
from pymc_aims.rare import proposals
from pymc_aims.rare.counting import Count
from pymc_aims.rare.design_points import design_point
from pymc_aims.rare.event import Event, Trials, least_margin
from pymc_aims.rare.proposals import Blend, OfPoints, Padded
from pymc_aims.rare.scores import NormalScores
from pymc_aims.utils.arrays import Array, normalised, or_impossible, robust_spread, spaced

# The most dimensions in which modes are searched for, since the gradients are finite differences.
MAX_SEARCH_DIM = 30
# The starts of that search, from the prior and from the most outlying draws. Sixty-four miss a
# basin that holds a tenth of the prior once in a thousand times.
PRIOR_STARTS, OUTLYING_STARTS = 64, 4
# A mode in the prior's tail matters only on the side of the event. These many starts are on that
# side, and they are chosen from these many prior draws.
EVENT_STARTS, CANDIDATES = 8, 1000
# The evaluations at which the search ends: about those of a fit, and fewer if they run a black box.
MAX_EVALUATIONS, MAX_COSTLY_EVALUATIONS = 50_000, 4000
# The most modes that are used. Each costs an optimisation towards the event.
MAX_MODES = 32
# A mode's region is the ellipsoid that leaves out this share of its normal approximation.
OUTSIDE_REGION = 0.01
# The draws lack a mode if its share is over their own by this factor, and by this amount besides.
MISSED_FACTOR, MISSED_SHARE = 1.2, 0.01
# The draws that the proposal is fitted to, and its share beside the modes' normal approximations.
FITTED_DRAWS, FITTED_SHARE = 2000, 0.7
# The proposal's first and largest sample, and the relative error of the mass that it aims for.
MIN_SAMPLE, MAX_SAMPLE, WANTED_MASS_ERROR = 1000, 20_000, 0.025
# Over this relative error of the mass, the proposal is too poor for its own error to be trusted.
MAX_MASS_ERROR = 0.1


@dataclass
class Posterior:
    """The unnormalised density of an event. Each of its parts is computed when first needed.

    `starts` (n, dim) are further points from which to search for modes, if they are set in time.
    """

    event: Event
    rng: Generator
    starts: Array | None = None

    @property
    def columns(self) -> Array:
        """Marks the coordinates that are not known to be standard normal."""
        return ~self.event.standard

    def _logp(self, x: Array) -> Array:
        whole = np.zeros((len(x), self.event.dim))
        whole[:, self.columns] = x
        self.event.evaluations += len(x)
        return self.event.functions.logp(whole)

    def _towards_event(self, prior: Array) -> Array:
        """Choose starts with large margins from the `prior` draws, made twice as wide."""
        x = np.where(self.event.discrete, prior, 2 * prior - np.median(prior, axis=0))
        x[:, self.event.standard] = 0
        best = np.argsort(-least_margin(self.event.functions.margins(x)))[: len(x) // 20]
        return x[best[spaced(len(best), EVENT_STARTS)]]

    @cached_property
    def modes(self) -> Modes:
        """The modes in the `columns`, heaviest first."""
        event, dim = self.event, int(self.columns.sum())
        modes, discrete = Modes.none(dim), event.discrete[self.columns]
        if dim > MAX_SEARCH_DIM or discrete.all():
            return modes
        prior = event.functions.draw_prior(CANDIDATES, self.rng)
        prior = prior[np.isfinite(prior).all(1)]
        distances = np.linalg.norm(event.scores.forward(event.draws)[:, self.columns], axis=1)
        rows = np.argsort(-distances)[: len(distances) // 100 + 1]
        outlying = event.draws[np.r_[0, rows[spaced(len(rows), OUTLYING_STARTS)]]]
        near = np.vstack([outlying, *([] if self.starts is None else [self.starts])])[
            :, self.columns
        ]
        limit = MAX_COSTLY_EVALUATIONS if event.functions.costly_logp else MAX_EVALUATIONS
        path = CountedPath(
            replace(FunctionTarget.of_density(dim, self._logp), discrete=discrete), limit
        )
        # The batches double in size, so that reaching the limit loses only the last one.
        batches = [(near, robust_spread(event.draws[:, self.columns]))]
        far = [*np.split(prior[:PRIOR_STARTS], [4, 8, 16, 32])]
        if not event.functions.costly_margins:
            with path.ignoring_errors():
                far.insert(1, self._towards_event(prior))
        batches += [(x[:, self.columns], robust_spread(prior[:, self.columns])) for x in far]
        for starts, scale in (batch for batch in batches if len(batch[0])):
            # A model may raise an error at points that are as remote as some of these.
            with suppress(BudgetSpentError), path.ignoring_errors():
                ends = optimise(starts, scale, modes, path, self.rng)
                modes = record(modes, ends, np.flatnonzero(ends.arrived), path, self.rng)
        return modes.best(MAX_MODES)

    def _in_regions(self, x: Array) -> Array:
        """Return whether each of the points `x` is in each mode's region, as (modes, n)."""
        offsets = x[:, self.columns] - self.modes.x[:, None]
        distances = ((offsets @ np.linalg.inv(self.modes.axes).mT) ** 2).sum(2)
        return distances < chdtri(self.columns.sum(), OUTSIDE_REGION)

    @cached_property
    def has_other_modes(self) -> bool:
        """Whether there is a mode besides one that holds most of the draws."""
        if len(self.modes) != 1:
            return len(self.modes) > 1
        return bool(self._in_regions(self.event.draws).mean() < 0.5)

    @cached_property
    def sample(self) -> tuple[NormalisedDensity, Trials]:
        """A proposal for the whole density, and its evaluated draws."""
        event, rng = self.event, self.rng
        z = event.scores.forward(event.draws[spaced(len(event.draws), FITTED_DRAWS)])
        z, scores = z[:, self.columns], replace(event.scores, columns=self.columns[self.columns])
        pool = proposals.particles(z, np.zeros(len(z)), len(np.unique(z, axis=0)) / 2)
        own = proposals.fitted(pool, scores, event.discrete[self.columns], rng)
        if self.has_other_modes and (normals := self.modes.at(1.0)) is not None:
            own = Blend([own, OfPoints(normals, scores)], np.r_[FITTED_SHARE, 1 - FITTED_SHARE])
        proposal = Padded(own, self.columns)
        trials = event.at(proposal.draw(MIN_SAMPLE, rng))
        se = proposals.log_mean(or_impossible(trials.logp - proposal.log_density(trials.z)))[1]
        cheap = not (event.functions.costly_logp or event.functions.costly_margins)
        if cheap and WANTED_MASS_ERROR < se < np.inf:
            size = min(MIN_SAMPLE * (se / WANTED_MASS_ERROR) ** 2, MAX_SAMPLE)
            trials = event.at(proposal.draw(int(size), rng))
        return proposal, trials

    @cached_property
    def log_mass(self) -> float | None:
        """The log of the density's mass, or None if the proposal cannot measure it."""
        proposal, trials = self.sample
        found, se = proposals.log_mean(or_impossible(trials.logp - proposal.log_density(trials.z)))
        return found if se < MAX_MASS_ERROR else None

    @cached_property
    def is_missed(self) -> bool:
        """Whether some mode has a clearly larger share of the mass than of the draws."""
        if not self.has_other_modes or self.log_mass is None:
            return False
        sampled = self._in_regions(self.event.scores.inverse(self.sample[1].z)[0])
        for drawn, inside in zip(self._in_regions(self.event.draws), sampled, strict=True):
            if not inside.any():
                continue
            count, (share, se) = Count.of(drawn), proposals.ratio([self.sample], inside)
            large = share > MISSED_FACTOR * count.probability + MISSED_SHARE
            if large and count.is_below(share, se):
                return True
        return False

    def event_proposal(self) -> NormalisedDensity | None:
        """Return a normal at each mode's own design point, with that mode's covariance.

        Returns None if the draws already describe the only mode.
        """
        if not self.has_other_modes:
            return None
        event, means, roots, log_masses = self.event, [], [], []
        order = np.argsort(np.r_[np.flatnonzero(self.columns), np.flatnonzero(event.standard)])
        for centre, axes in zip(self.modes.x, self.modes.axes, strict=True):
            root = np.linalg.qr(axes.T, mode="r").T
            root *= np.sign(root.diagonal())
            scores = NormalScores.linear(self.columns, centre, root)
            start = event.at(np.zeros((1, event.dim)), scores)
            point = design_point(partial(event.at, scores=scores), start) or start
            means.append(scores.inverse(point.z)[0][0])
            roots.append(block_diag(root, np.eye(event.standard.sum()))[np.ix_(order, order)])
            log_masses.append(point.logp[0])
        weights = (normalised(np.array(log_masses)) + 1 / len(means)) / 2
        whitenings = triangular_whitenings(np.array(roots))
        normals = Mixture(weights, np.array(means), whitenings, lightest_tails(event.dim))
        return OfPoints(normals, event.scores)
