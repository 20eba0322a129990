"""The emulator of one solver: a regression where it works, and a classifier of where it fails."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from pymc_aims.emulation.coordinates import Inputs, Span, principal_axes
from pymc_aims.emulation.design import EmulatorParameters, Table
from pymc_aims.emulation.failures import Failures
from pymc_aims.emulation.links import Links
from pymc_aims.emulation.regression import OWN, GaussianProcess, first_scales
from pymc_aims.utils.arrays import Array, spaced

MAX_FITTED, MAX_TUNED = 600, 300  # runs, the least remote first: a fit's time goes with their cube
MAX_COMPONENTS = 200  # principal components of the outputs that are emulated
TUNED_COMPONENTS, FAINT = 12, 0.01  # those that are tuned on; and the least size against the first
NEAR = 1.0  # remoteness, up to which a run counts as in the focus
SENTINEL = 5.0  # remoteness, from which outputs that repeat exactly mark a failure
REMOTEST = 1000.0  # from which a run is not fitted, or rounding would swamp the focus
BEYOND = 10.0  # standard deviations by which an output may pass all that has been seen of it
OUTLYING = 6.0  # times the median error of a run that is left out, from which it is discounted
RARE, BEYOND_RARE = 0.9, 2.0  # glitches are rare, so an error must also be twice this quantile
LONELY = 3.0  # times that quantile of the gaps in the focus, from which a run is not among them
WARY, TOLERATED = 1.5, 1.0  # the log likelihood is lowered by the first times its error beyond this


def repeated(y: Array) -> Array:
    """Marks the rows that occur more than once."""
    keys = np.unique([hash(row.tobytes()) for row in y], return_inverse=True, return_counts=True)
    return keys[2][keys[1]] > 1


def undefined(y: Array) -> Array:
    """Marks the runs with an output that is not finite, unless it never is."""
    finite = np.isfinite(y)
    return ~finite[:, finite.any(0)].all(1) | ~finite.any(1)


def looked_up(table: Table, u: Array) -> Array:
    """The outputs of the nearest runs, in the form that an emulator gives."""
    sizes = np.abs(np.nan_to_num(table.u)).mean(0) + 1e-300
    gaps = cdist(np.nan_to_num(u / sizes), np.nan_to_num(table.u / sizes), "cityblock")
    return np.c_[table.y[gaps.argmin(1)], np.zeros(len(u))]


def penalty(errors: Array, final: bool) -> Array:
    """Return the amount by which a log likelihood with these errors is lowered."""
    excess = (errors - TOLERATED).clip(0)
    return WARY * excess * (1 + final * excess)


def _linked(y: Array, links: Links | None) -> Array:
    """Return the outputs on the scale of the regression, with zero where they are not finite."""
    return np.nan_to_num(y if links is None else links.forward(y), posinf=0, neginf=0)


class Emulator:
    """Called on inputs (n, p), it gives the outputs and then a penalty on the log likelihood.

    The penalty is zero where the emulator is accurate. Elsewhere it keeps the sampler out of what
    is only a guess. That of a `final` emulator grows with the square of the error, since no later
    run can refute a wild guess. Where the solver is expected to fail, the outputs are the nearest
    failure's.
    """

    def __init__(self, table: Table, fit: EmulatorParameters, final: bool = False) -> None:
        table = table.take(np.sort(np.unique(table.u, axis=0, return_index=True)[1]))
        self.fit, self.final, span = fit, final, fit.span
        self.varying = np.isfinite(span.scale)
        linked, sound = _linked(table.y, fit.links), undefined(table.y).argmin()
        self.constants = np.where(np.isfinite(table.y[sound]), linked[sound], table.y[sound])
        output_distance = span.output_distance(linked)
        failed = undefined(table.y) | (repeated(table.y) & (output_distance > SENTINEL))
        self.z, self.y, self._failed = fit.inputs(table.u), table.y, failed
        self._ignored = np.flatnonzero(~failed & (output_distance > REMOTEST))
        rows = np.flatnonzero(~failed & (output_distance <= REMOTEST))[::-1]
        rows = rows[np.argsort(output_distance[rows], kind="stable")[:MAX_FITTED]]
        scores = ((linked[rows] - span.centre) / span.scale)[:, self.varying]
        output_distance, self._bounds = (
            output_distance[rows],
            (scores.min(0) - BEYOND, scores.max(0) + BEYOND),
        )
        self.axes = principal_axes(scores / (1 + output_distance[:, None]), MAX_COMPONENTS)
        values = scores @ self.axes if self.axes.size else np.zeros((len(rows), 1))
        self.plain = GaussianProcess(
            self.z[rows], values, output_distance, fit.scales, 0 * output_distance
        )
        self._near = output_distance <= NEAR  # marks the fitted runs of the focus, which come first

    @cached_property
    def regression(self) -> GaussianProcess:
        """Runs that their neighbours in the focus contradict, as glitches, are discounted.

        A run far from the focus is believed: it is a discovery, or refutes a guess. A narrow peak
        also stands out, so the discount must make the focus's runs easier to predict.
        """
        found, near = self.plain, self._near
        if near.sum() < 2:
            return found
        gaps = (cdist(found.z, found.z) + np.diag(np.full(len(near), np.inf)))[:, near].min(1)
        lonely = gaps > LONELY * np.quantile(gaps[near], RARE)
        for _ in range(3):
            errors, spreads = found.left_out
            sizes = np.linalg.norm(errors, axis=1)
            bar = max(OUTLYING * np.median(sizes), BEYOND_RARE * np.quantile(sizes, RARE))
            excess = (sizes / (bar + 1e-300)).clip(max=1e30)
            if not (outlying := (excess > 1) & ~lonely).any():
                break
            more = np.where(outlying, (OUTLYING * excess * spreads) ** 2, 0)
            found = replace(found, outliers=found.outliers + more)
        return min(self.plain, found, key=lambda each: each.misses[near].sum())

    @cached_property
    def failed(self) -> Array:
        """With the runs too remote to be fitted, where the regression expects a good fit."""
        failed, rows = self._failed.copy(), self._ignored
        foreseen = self._regressed(self.regression.predict(self.z[rows])[0])
        failed[rows] = self.fit.span.output_distance(np.nan_to_num(foreseen)) < SENTINEL
        return failed

    @cached_property
    def failures(self) -> Failures | None:
        return Failures.of(self.z, self.failed) if self.failed.any() else None

    def tuned(self) -> tuple[EmulatorParameters, float]:
        """With the most probable hyperparameters, and their cost."""
        regression = self.regression
        few = regression.take(spaced(len(regression.z), MAX_TUNED))
        sizes = np.linalg.norm(few.values / (1 + few.output_distance[:, None]), axis=0)
        count = min((sizes >= FAINT * sizes[0]).sum(), TUNED_COMPONENTS, 1 + len(few.z) // 8)
        few = replace(few, values=few.values[:, :count])
        scales, cost = few.tuned(self.fit.inputs.log_widths)
        return self.fit._replace(scales=scales), cost

    @cached_property
    def errors(self) -> Array:
        """Typical errors (any, q) of the regression, in units of its standard deviation."""
        count = max(self._near.sum(), 1)
        return self.regression.left_out[0][:count]

    @property
    def usual_error(self) -> float:
        """Of the log likelihood, at a run of the focus that is left out."""
        return self.fit.nats * float(np.median(self.regression.left_out[1][: len(self.errors)]))

    @property
    def jitter(self) -> float:
        """Of the log likelihood in the focus, glitches included."""
        discounted = self.regression.outliers[: len(self.errors)].sum() / len(self.errors)
        return self.fit.nats * float(np.sqrt(self.regression.noise + discounted))

    def _regressed(self, values: Array) -> Array:
        y, span = np.tile(self.constants, (len(values), 1)), self.fit.span
        if self.axes.size:
            scores = (values @ self.axes.T).clip(*self._bounds)
            y[:, self.varying] = scores * span.scale[self.varying] + span.centre[self.varying]
        return y

    def _outputs(self, z: Array, values: Array) -> Array:
        y = self._regressed(values)
        if self.fit.links is not None:
            y = self.fit.links.inverse(y)
        if self.failures and (fails := self.failures.fails(z)).any():
            y[fails] = self.y[self.failed][cdist(z[fails], self.z[self.failed]).argmin(1)]
        return y

    def __call__(self, u: Array) -> Array:
        values, spreads = self.regression.predict(z := self.fit.inputs(u))
        return np.c_[self._outputs(z, values), penalty(self.fit.nats * spreads, self.final)]

    def random_error(self, rng: Generator) -> Array:
        """Draw an error (q,) of typical size, as a sum of the `errors` with random signs."""
        error = rng.choice([-1.0, 1.0], len(self.errors)) @ self.errors
        size = np.linalg.norm(self.errors) / len(self.errors) ** 0.5
        return error * (size / (np.linalg.norm(error) or 1))

    def perturbed(self, error: Array, u: Array) -> tuple[Array, Array]:
        """Return the outputs with an error added, and the log likelihood's typical errors (n,).

        The error is reduced where it would change a smooth log likelihood by more than about one.
        """
        values, spreads = self.regression.predict(z := self.fit.inputs(u))
        errors = self.fit.nats * spreads
        return self._outputs(z, values + (spreads / errors.clip(1))[:, None] * error), errors

    def shifted(self, error: Array | float, u: Array) -> Array:
        """With one of the `errors` added, and no penalty."""
        values, spreads = self.regression.predict(z := self.fit.inputs(u))
        return np.c_[self._outputs(z, values + spreads[:, None] * error), np.zeros(len(u))]

    def spreads(self, u: Array) -> Array:
        return self.regression.predict(self.fit.inputs(u))[1]

    def failure_scores(self, u: Array) -> Array:
        """The normal quantile of the chance that the solver fails."""
        if self.failures is None:
            return np.full(len(u), -np.inf)
        return self.failures.scores(self.fit.inputs(u))


def fitted(
    table: Table,
    elite: Array,
    priors: Sequence[Inputs],
    last: EmulatorParameters | None,
    links: Links | None = None,
) -> EmulatorParameters:
    """To the focus around the `elite` rows, in whichever of the prior's coordinates fits best."""
    sound, y = ~undefined(table.y), _linked(table.y, links)
    least = 0.0 if links is None else links.resolution(table.y[elite])
    span, trials = Span.of(y[elite], y[sound], least), []
    focus = table.u[sound & (span.output_distance(y) <= NEAR)]
    for inputs in (each.focused(focus) for each in priors):
        scales = first_scales(len(inputs.log_widths))
        if last is not None and len(last.scales) == len(scales):
            # The axes have turned a little, and are still in the order of their widths.
            scales = last.scales.copy()
            scales[OWN:] += (last.inputs.log_widths - inputs.log_widths) / 2
        trials.append(
            Emulator(table, EmulatorParameters(inputs, span, scales, links=links)).tuned()
        )
    return min(trials, key=lambda trial: trial[1])[0]
