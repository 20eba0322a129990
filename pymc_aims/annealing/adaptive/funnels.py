"""Find a level's funnels, and the warps that open them.

A funnel is where some coordinates' width depends on others, such as effects under their scale, or
states under the noise of their observations. Its neck holds few points, so no fit can learn it.
The prior's funnels are read from its gradient, for free. One in the likelihood costs a few
gradients for each candidate, so it is opened only at β = 1, and only if the points show its mouth.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.necks import neck_density
from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.search.curvature import by_values
from pymc_aims.annealing.target import Layer
from pymc_aims.base.arrays import Array, robust_spread, systematic
from pymc_aims.reference.conditional import observations
from pymc_aims.reference.conditional.expansion import Expansion
from pymc_aims.reference.conditional.sparsity import Sparsity, find_sparsity
from pymc_aims.reference.density import Density
from pymc_aims.reference.sample import Sample
from pymc_aims.reference.warps import Warp
from pymc_aims.reference.warps.centring import fit_centring
from pymc_aims.reference.warps.conditional import Conditional
from pymc_aims.reference.warps.turn import fit_turn

TRIAL = 16  # points on which a funnel is looked for, and its warp is tried
FAINT = 0.2  # sd of the locals' log volume, under which a prior makes no funnel
DEEP = 0.7  # the same, from which a likelihood's funnel repays its evaluations
SHALLOW = 0.05  # the same where a noise may go to zero, as the neck then has mass in any case
MAX_PRIOR_COLOURS = 32  # gradients for each point; a denser prior gives only its overall scale
MAX_EVALUATIONS = 64  # gradients of the likelihood for each point; twice that where a neck has mass
NEWTON_COST = (
    6  # times as many gradients that an expansion takes where the density is not quadratic
)
WILD = 1e6  # a standardised value this large shows a prior that no normal describes
MAX_ERROR = 0.3  # variance there of the log ratio to a normal, for each local
DEPTH = 5.0  # how far along a log noise the warp is tried beyond the points
LOOSE = 0.2  # sd of a log noise from which it may be free to vanish
FIRST_WIDTH = 1e-3  # of the points' spread: a difference inside even a narrow neck
NODES = 16  # of a table of expansions, for each spread of the parent
MAX_SQUARES = 2.0  # the locals' mean square after a warp, over which they are not near normal
CURVATURE_STEP = 0.1  # of the spread, over which a curvature is measured


def _from(point: Array, columns: Array) -> Callable[[Array], Array]:
    def start(x: Array) -> Array:
        x = x.copy()
        x[:, columns] = point[columns]
        return x

    return start


class Funnels:
    """It holds the expansions of one level, since every fit of the level asks for them again."""

    def __init__(
        self, meter: Meter, beta: float, gradient: bool | None, angles: Sequence[int] = ()
    ) -> None:
        self.angles = angles
        self.meter, self.beta, self.may_differentiate = meter, beta, gradient is not False
        self.tolerance = max(1e-6, 1e4 * meter.target.resolution)
        self.of_prior: list[Expansion] | None = None
        self.of_posterior: Expansion | None = None
        self.necks: Density | None = None  # covers those of `of_posterior`

    def forget(self) -> None:
        """The target has changed."""
        for expansion in filter(None, [*(self.of_prior or ()), self.of_posterior]):
            expansion.forget()

    def unopened(self, x: Array) -> Array:
        """The noises that the posterior draws `x` leave loose, if no warp follows them to zero."""
        noises = self.meter.target.hints.noises
        return noises[(x[:, noises].std(0) > LOOSE) & (self.of_posterior is None)]

    def expand_prior(self, layer: Layer, trial: Array) -> Expansion | None:
        spread, point = robust_spread(trial), trial[0]
        steps = spread[layer.columns]
        sparsity = find_sparsity(layer.gradient, point, layer.columns, steps, self.tolerance)
        start = _from(np.median(trial, axis=0), layer.columns)
        widths = FIRST_WIDTH * spread[sparsity.columns]
        if dense := sparsity.n_colours > MAX_PRIOR_COLOURS:
            alone = np.ones((len(widths), 1), bool)
            sparsity = Sparsity(sparsity.columns, alone, np.zeros(len(widths), int), True)
            widths = np.full(len(widths), np.median(widths))
        elif sparsity.quadratic:
            widths = widths / FIRST_WIDTH
        if not sparsity.quadratic or dense:
            # PyMC's centre follows the parents, but for some families it is far from the mass.
            log_prior = self.meter.target.log_prior
            if np.median(log_prior(layer.centred(trial)) - log_prior(start(trial))) > -1:
                start = layer.centred
        expansion = Expansion(layer.gradient, sparsity, layer.parents, start, widths)
        expansion.tabulate(trial, spread[layer.parents].min() / NODES)
        volumes = np.log(np.abs(expansion(trial).bands[:, :, 0]) + 1e-300).sum(1) / 2
        return expansion if volumes.std() > FAINT else None

    def _depth(self, trial: Array, columns: Array, rng: Generator) -> tuple[float, float]:
        """From the curvature in one direction: the sd of the locals' log volume that is due to the
        likelihood, and the sd of the likelihood's own log width.
        """
        x = _from(trial[0], columns)(trial)
        step = np.zeros(x.shape[1])
        step[columns] = (
            np.sign(np.cos(np.arange(len(columns)) ** 2)) * robust_spread(trial)[columns]
        )
        axes = np.tile(step[:, None], (len(x), 1, 1))
        found = by_values(x, axes, CURVATURE_STEP, self.meter.starting_at(None), rng)
        of_prior, of_likelihood = found.curvatures[..., 0, 0]
        ratios = (of_prior + of_likelihood) / (of_prior + np.median(of_likelihood))
        depth = np.log(ratios).std() / 2 * np.sqrt(len(columns))
        return float(depth), float(np.log(of_likelihood).std() / 2)

    def _gradient(self, x: Array) -> Array:
        return self.meter.survey(x)[1]

    def expand_posterior(self, trial: Array, rng: Generator) -> Expansion | None:
        target, columns = self.meter.target, self.meter.target.hints.leaves
        if target.hints.effects is not None and not len(target.hints.noises):
            return None  # centring costs no evaluations
        if not (0 < len(columns) < target.dim and self.may_differentiate and not target.random):
            return None
        (depth, looseness), exact = self._depth(trial, columns, rng), len(target.hints.noises) > 0
        least = SHALLOW if exact or looseness > LOOSE else DEEP
        if not (depth > least and self.meter.path.has_gradient()):
            return None
        spread, parents = robust_spread(trial), np.setdiff1d(np.arange(target.dim), columns)
        sparsity = find_sparsity(self._gradient, trial[0], columns, spread[columns], self.tolerance)
        if not (sparsity.quadratic or exact):
            return None  # a mixture's parts, say, whose widths vary but which have no neck
        cost = sparsity.n_colours * (1 if sparsity.quadratic else NEWTON_COST)
        if cost > MAX_EVALUATIONS * (2 if len(target.hints.noises) else 1):
            return None
        start, widths = _from(np.median(trial, axis=0), columns), spread[sparsity.columns]
        expansion = Expansion(
            self._gradient,
            sparsity,
            parents,
            start,
            widths * (1 if sparsity.quadratic else FIRST_WIDTH),
            costly=True,
        )
        warp = Conditional(expansion)
        fits = (warp.forward(trial)[0][:, columns] ** 2).mean() < MAX_SQUARES
        return (
            expansion
            if fits and (sparsity.quadratic or self._holds_deep(warp, trial[0], rng))
            else None
        )

    def _holds_deep(self, warp: Conditional, point: Array, rng: Generator) -> bool:
        """Whether the locals are still near normal after the warp where a noise is extreme."""
        for shift in (-DEPTH, DEPTH) if len(self.meter.target.hints.noises) else ():
            z = np.tile(point, (TRIAL, 1))
            z[:, self.meter.target.hints.noises] += shift
            z[:, warp.columns] = rng.standard_normal((TRIAL, len(warp.columns)))
            errors = self.meter.evaluate(warp.inverse(z), rng).log_target(1.0)
            errors += (z[:, warp.columns] ** 2).sum(1) / 2
            if not errors.var() < MAX_ERROR * len(warp.columns):
                return False
        return True

    def warps(self, sample: Sample, log_like: Array, rng: Generator) -> tuple[Warp, ...]:
        """Children come before their parents. `log_like` (n,) is that of the sample's points."""
        if self.of_prior is None:
            trial = sample.x[systematic(sample.weights, TRIAL, 0.5)]
            self.of_posterior = self.expand_posterior(trial, rng) if self.beta == 1 else None
            if self.of_posterior is not None:
                self.necks = neck_density(Conditional(self.of_posterior), sample, self.meter, rng)
            taken = self.of_posterior.sparsity.columns if self.of_posterior else ()
            layers = self.meter.target.hints.layers if self.meter.path.start is None else ()
            layers = [each for each in layers if not np.isin(each.columns, taken).any()]
            self.of_prior = list(filter(None, (self.expand_prior(each, trial) for each in layers)))
        completed = (_completed(each, sample, self.beta * log_like) for each in self.of_prior)
        warps: list[Warp] = list(filter(None, completed))
        if (effects := self.meter.target.hints.effects) is not None and self.of_posterior is None:
            warps[:0] = filter(None, [fit_centring(sample, effects)])
        warps[:0] = [Conditional(self.of_posterior)] if self.of_posterior else []
        return (*warps, *filter(None, [fit_turn(sample, self.angles)]))


def _completed(prior: Expansion, sample: Sample, log_like: Array) -> Conditional | None:
    """With the observations under which the sample is most likely. None if that is no fit."""
    columns = prior.sparsity.columns
    trials = [observations.from_points(sample, columns, prior(sample.x))]
    if prior.sparsity.ties.shape[1] > 1:
        trials.append(observations.from_values(sample, columns, log_like))
    best, best_score = None, -np.inf
    for warp in (Conditional(prior, each) for each in trials):
        z, log_det = warp.forward(sample.x)
        score = float(sample.weights @ (log_det - (z[:, columns] ** 2).sum(1) / 2))
        if score > best_score and np.abs(z[:, columns]).max() < WILD:
            best, best_score = warp, score
    return best
