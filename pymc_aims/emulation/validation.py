"""Test the emulators on fresh runs at the final draws, and correct the evidence by them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.emulation.design import OUTSIDE, UNFITTED, Design
from pymc_aims.emulation.emulator import Emulator
from pymc_aims.emulation.excluded import Excluded, around_lone_runs, crossing_chances
from pymc_aims.emulation.model import EmulatedModel
from pymc_aims.utils.arrays import Array, spaced, systematic

JUDGED = 2000  # draws at which the emulators' own errors are computed
MAX_MISFIT = 0.25  # no mean can be off by more standard deviations, and most are off by far less
MAX_EDGE = 0.05  # share of the mass that may be on the wrong side of where a solver fails
MAX_GUESSED = 0.02  # the same where the log likelihood may be off by over one
MAX_STRETCHED = 0.2  # share of a variance that is due to such draws: a tenth of the sd
MIN_SIZE = 8  # runs, under which a test tells nothing
RECHECKS, OUTLIER = (
    4,
    0.5,
)  # runs of a test that are looked into, if they fall short by so many nats
BESIDE = 0.2  # of the gap between two draws: how far away that is done
EXCUSED = 0.04  # share of the test that may fall short all the same: no mean then moves by 0.1 sd
MAX_SE = 0.05  # of the correction
WORST = 50.0  # nats, from which a shortfall is a failure
SURPRISING = 0.01  # chance of a failure, under which one counts against the emulators
# This share of a test may go to regions that the emulators exclude. The rest measures the misfit.
OUTSIDE_SHARE = 0.25
# Those regions get runs only if they may hold these shares of the mass or of a variance.
NOTABLE_MASS, NOTABLE_VARIANCE = 0.005, 0.05
# The log evidence may be too low by the excluded mass, so that is held to the same limit.
MAX_EXCLUDED = MAX_SE
# One run cannot show that a region holds more than this multiple of what was expected.
MAX_SURPRISE = 10.0


class Validation(NamedTuple):
    """`misfit` is the root mean square error of the log likelihood, while that is small."""

    correction: float = 0.0  # to the log evidence
    se: float = np.inf
    misfit: float = np.inf
    diagnostics: Diagnostics = (Diagnostic(Kind.SURROGATE_UNTESTED, 0, MIN_SIZE),)


def chosen(
    emulated_model: EmulatedModel,
    emulators: Sequence[Emulator],
    draws: Array,
    excluded: Excluded,
    size: int,
    rng: Generator,
) -> tuple[Array, Array]:
    """Choose the test's points and their weights: some in excluded regions, and then draws.

    Half of a draw's chance goes by its error, so that a poorly known minor mode is tested too.
    """
    notable = excluded.mass > NOTABLE_MASS or excluded.variance > NOTABLE_VARIANCE
    count = min(int(OUTSIDE_SHARE * size), size - MIN_SIZE)
    size -= len(outside := excluded.chosen(count if notable and count > 0 else 0))
    x, repeats = np.unique(draws[spaced(len(draws), JUDGED)], axis=0, return_counts=True)
    errors = emulated_model.errors(emulators, x).clip(1e-9, 1)
    chances, order = 1 + errors / errors.mean(), np.argsort(errors)
    rows, counts = np.unique(
        order[systematic((repeats * chances)[order], size, rng.random())], return_counts=True
    )
    weights = np.r_[np.full(len(outside), OUTSIDE), counts / chances[rows]]
    return emulated_model.whole(np.vstack([outside, x[rows]])), weights


def _gaps(
    emulated_model: EmulatedModel, emulators: Sequence[Emulator], design: Design, rows: Array
) -> Array:
    """The true log likelihood less the emulated one. It is NaN at a failure that was foreseen."""
    real = emulated_model.truth(design, rows)
    gaps = (real.log_like - emulated_model.points(emulators, real.x).log_like).clip(
        -WORST, WORST / 10
    )
    # At a known edge, the emulators' own uncertainty says more than the few runs of a test can.
    chances = emulated_model.failing(emulators, real.x) + crossing_chances(
        emulated_model, emulators, real.x
    )
    return np.where((gaps == -WORST) & (chances > SURPRISING), np.nan, gaps)


def _worst(gaps: Array) -> Array:
    order = np.argsort(gaps)[:RECHECKS]
    return order[gaps[order] < -OUTLIER]


def rechecked(
    emulated_model: EmulatedModel, emulators: Sequence[Emulator], design: Design, draws: Array
) -> Design:
    """With a point waiting beside each of the test's worst runs.

    If it does not fall short too, that run was a glitch of the solver, as of its step control.
    Glitches lower the evidence, but leave the posterior's shape alone.
    """
    rows = design.tested[_worst(_gaps(emulated_model, emulators, design, design.tested))]
    x = design.x[rows][:, emulated_model.columns]
    beside = x + BESIDE * np.diff(draws[spaced(len(draws), len(x) + 1)], axis=0)
    return design.queued(emulated_model.whole(beside), np.full(len(x), UNFITTED))


def _guessed(emulated_model: EmulatedModel, emulators: Sequence[Emulator], x: Array) -> Array:
    """Marks the points where the log likelihood may be off by over one."""
    return emulated_model.errors(emulators, x) > 1


def _stretched(emulated_model: EmulatedModel, emulators: Sequence[Emulator], draws: Array) -> float:
    """The largest share of a coordinate's variance that guessed draws carry. A few may do so."""
    squares = (draws - np.median(draws, axis=0)) ** 2
    shares = squares / squares.sum(0).clip(1e-300)
    far = np.argsort(-shares.max(1))[:JUDGED]
    return float(shares[far][_guessed(emulated_model, emulators, draws[far])].sum(0).max())


def _confirmed(emulated_model: EmulatedModel, design: Design, excluded: Excluded) -> float:
    """Estimate the true mass of the excluded regions over the walkers' figure, from runs there.

    One more run is counted as agreeing with the walkers, since a few runs cannot refute them all.
    """
    rows = np.flatnonzero(design.tests == OUTSIDE)
    if not (len(rows) and len(excluded.points)):
        return 1.0
    real = emulated_model.truth(design, rows)
    expected = excluded.points.log_like[cdist(real.x, excluded.points.x).argmin(1)]
    ratios = np.exp(real.log_like - expected).clip(max=MAX_SURPRISE)
    return float((ratios.sum() + 1) / (len(rows) + 1))


def validation(
    emulated_model: EmulatedModel,
    emulators: Sequence[Emulator],
    design: Design,
    draws: Array,
    excluded: Excluded,
) -> Validation:
    if len(rows := design.tested) < MIN_SIZE:
        return Validation()
    gaps, x = _gaps(emulated_model, emulators, design, rows), draws[spaced(len(draws), JUDGED)]
    if (kept := ~np.isnan(gaps)).sum() < MIN_SIZE:
        return Validation()
    shape, worst = gaps.copy(), _worst(gaps)
    if len(besides := np.arange(rows[-1] + 1, len(design.x))[: len(worst)]):
        shape[worst[: len(besides)]] = np.fmax(
            gaps[worst[: len(besides)]], _gaps(emulated_model, emulators, design, besides)
        )
    ratios, weights = np.exp(gaps[kept]), design.tests[rows][kept] / design.tests[rows][kept].sum()
    # Twice Hellinger's distance, which also counts what only one of the two allows.
    squares = 4 * np.expm1(shape[kept] / 2) ** 2
    order = np.argsort(shape[kept])
    squares[order[(weights[order].cumsum() <= EXCUSED) & (shape[kept][order] < -OUTLIER)]] = 0
    gain, misfit = weights @ ratios, float(np.sqrt(weights @ squares))
    # A few runs understate a skewed error, so it is at least what the misfit implies.
    se = max(np.linalg.norm(weights * (ratios / gain - 1)), misfit * np.linalg.norm(weights))
    edge = 2 * emulated_model.failing(emulators, x).clip(max=0.5).mean()
    # The test's runs say how far the emulators' chances of a broken constraint can be believed.
    expected = crossing_chances(
        emulated_model, emulators, design.x[rows][:, emulated_model.columns]
    ).sum()
    crossing = crossing_chances(emulated_model, emulators, x[spaced(len(x), JUDGED // 4)]).mean()
    edge += crossing * ((~kept).sum() + 1) / (expected + 1)
    guessed = _guessed(emulated_model, emulators, x).mean()
    confirmed = _confirmed(emulated_model, design, excluded)
    missing = confirmed * excluded.mass
    found = [
        Diagnostic(Kind.SURROGATE_MISFIT, misfit, MAX_MISFIT),
        Diagnostic(Kind.UNCERTAIN_EDGE, edge, MAX_EDGE),
        Diagnostic(Kind.UNCONFIRMED_MASS, guessed, MAX_GUESSED),
        Diagnostic(
            Kind.UNCONFIRMED_TAIL, _stretched(emulated_model, emulators, draws), MAX_STRETCHED
        ),
        Diagnostic(Kind.EXCLUDED_MASS, missing / (1 + missing), MAX_EXCLUDED),
        Diagnostic(Kind.EXCLUDED_TAIL, confirmed * excluded.variance, MAX_STRETCHED),
    ]
    diagnostics = tuple(each for each in found if each.value > each.threshold)
    if len(around_lone_runs(emulated_model, emulators, design, draws, np.random.default_rng(0))):
        diagnostics += (Diagnostic(Kind.UNEXPLORED_MODE),)
    if se > MAX_SE and not diagnostics:
        diagnostics = (Diagnostic(Kind.IMPRECISE_EVIDENCE, se, MAX_SE),)
    return Validation(
        np.log(gain), float(np.linalg.norm([se, edge / 2, guessed, missing])), misfit, diagnostics
    )
