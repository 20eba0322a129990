"""Test the emulators on fresh runs at the final draws, and correct the evidence by them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.base.arrays import Array, spaced, systematic
from pymc_aims.emulation.bench import Bench
from pymc_aims.emulation.design import UNFITTED, Design
from pymc_aims.emulation.emulator import Emulator

JUDGED = 2000  # draws at which the emulators' own errors are computed
MAX_MISFIT = 0.25  # no mean can be off by more standard deviations, and most are off by far less
MAX_EDGE = 0.05  # share of the mass that may be on the wrong side of where a solver fails
MAX_GUESSED = 0.02  # the same where the log likelihood may be off by over one
MAX_STRETCHED = 0.2  # share of a variance that is due to such draws: a tenth of the sd
MIN_SIZE = 8  # runs, under which a test tells nothing
RECHECKS, GLITCH = 4, 0.5  # runs of a test that are looked into, if they fall short by so many nats
BESIDE = 0.2  # of the gap between two draws: how far away that is done
EXCUSED = 0.04  # share of the test that may fall short all the same: no mean then moves by 0.1 sd
MAX_SE = 0.05  # of the correction
WORST = 50.0  # nats, from which a shortfall is a failure
SURPRISING = 0.01  # chance of a failure, under which one counts against the emulators


class Validation(NamedTuple):
    """`misfit` is the root mean square error of the log likelihood, while that is small."""

    correction: float = 0.0  # to the log evidence
    se: float = np.inf
    misfit: float = np.inf
    symptoms: Diagnostics = (Diagnostic(Kind.SURROGATE_UNTESTED, 0, MIN_SIZE),)


def chosen(
    bench: Bench, emulators: Sequence[Emulator], draws: Array, size: int, rng: Generator
) -> tuple[Array, Array]:
    """Draws, with their weights. Half of the chance goes by their errors, as to a minor mode."""
    x, repeats = np.unique(draws[spaced(len(draws), JUDGED)], axis=0, return_counts=True)
    errors = bench.errors(emulators, x).clip(1e-9, 1)
    chances, order = 1 + errors / errors.mean(), np.argsort(errors)
    rows, counts = np.unique(
        order[systematic((repeats * chances)[order], size, rng.random())], return_counts=True
    )
    return bench.whole(x[rows]), counts / chances[rows]


def _gaps(bench: Bench, emulators: Sequence[Emulator], design: Design, rows: Array) -> Array:
    """The true log likelihood less the emulated one. It is NaN at a failure that was foreseen."""
    real = bench.truth(design, rows)
    gaps = (real.log_like - bench.points(emulators, real.x).log_like).clip(-WORST, WORST / 10)
    # What happens at a known edge is left to the classifier, which has seen far more of it.
    return np.where(
        (gaps == -WORST) & (bench.failing(emulators, real.x) > SURPRISING), np.nan, gaps
    )


def _worst(gaps: Array) -> Array:
    order = np.argsort(gaps)[:RECHECKS]
    return order[gaps[order] < -GLITCH]


def rechecked(bench: Bench, emulators: Sequence[Emulator], design: Design, draws: Array) -> Design:
    """With a point waiting beside each of the test's worst runs.

    If it does not fall short too, that run was a glitch of the solver, as of its step control.
    Glitches lower the evidence, but leave the posterior's shape alone.
    """
    rows = design.tested[_worst(_gaps(bench, emulators, design, design.tested))]
    x = design.x[rows][:, bench.columns]
    beside = x + BESIDE * np.diff(draws[spaced(len(draws), len(x) + 1)], axis=0)
    return design.queued(bench.whole(beside), np.full(len(x), UNFITTED))


def _guessed(bench: Bench, emulators: Sequence[Emulator], x: Array) -> Array:
    """Marks the points where the log likelihood may be off by over one."""
    return bench.errors(emulators, x) > 1


def _stretched(bench: Bench, emulators: Sequence[Emulator], draws: Array) -> float:
    """The largest share of a coordinate's variance that guessed draws carry. A few may do so."""
    squares = (draws - np.median(draws, axis=0)) ** 2
    shares = squares / squares.sum(0).clip(1e-300)
    far = np.argsort(-shares.max(1))[:JUDGED]
    return float(shares[far][_guessed(bench, emulators, draws[far])].sum(0).max())


def validation(
    bench: Bench, emulators: Sequence[Emulator], design: Design, draws: Array
) -> Validation:
    if len(rows := design.tested) < MIN_SIZE:
        return Validation()
    gaps, x = _gaps(bench, emulators, design, rows), draws[spaced(len(draws), JUDGED)]
    if (kept := ~np.isnan(gaps)).sum() < MIN_SIZE:
        return Validation()
    shape, worst = gaps.copy(), _worst(gaps)
    if len(besides := np.arange(rows[-1] + 1, len(design.x))[: len(worst)]):
        shape[worst[: len(besides)]] = np.fmax(
            gaps[worst[: len(besides)]], _gaps(bench, emulators, design, besides)
        )
    ratios, weights = np.exp(gaps[kept]), design.tests[rows][kept] / design.tests[rows][kept].sum()
    # Twice Hellinger's distance, which also counts what only one of the two allows.
    squares = 4 * np.expm1(shape[kept] / 2) ** 2
    order = np.argsort(shape[kept])
    squares[order[(weights[order].cumsum() <= EXCUSED) & (shape[kept][order] < -GLITCH)]] = 0
    gain, misfit = weights @ ratios, float(np.sqrt(weights @ squares))
    # A few runs understate a skewed error, so it is at least what the misfit implies.
    se = max(np.linalg.norm(weights * (ratios / gain - 1)), misfit * np.linalg.norm(weights))
    edge = 2 * bench.failing(emulators, x).clip(max=0.5).mean()
    guessed = _guessed(bench, emulators, x).mean()
    found = [
        Diagnostic(Kind.SURROGATE_MISFIT, misfit, MAX_MISFIT),
        Diagnostic(Kind.UNCERTAIN_EDGE, edge, MAX_EDGE),
        Diagnostic(Kind.UNCONFIRMED_MASS, guessed, MAX_GUESSED),
        Diagnostic(Kind.UNCONFIRMED_TAIL, _stretched(bench, emulators, draws), MAX_STRETCHED),
    ]
    symptoms = tuple(each for each in found if each.value > each.threshold)
    if se > MAX_SE and not symptoms:
        symptoms = (Diagnostic(Kind.IMPRECISE_EVIDENCE, se, MAX_SE),)
    return Validation(
        np.log(gain), float(np.linalg.norm([se, edge / 2, guessed])), misfit, symptoms
    )
