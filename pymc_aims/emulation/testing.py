"""Test the emulators on fresh runs at the final draws, and correct the evidence by them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.base.arrays import Array, spaced, systematic
from pymc_aims.emulation.bench import Bench
from pymc_aims.emulation.design import Design
from pymc_aims.emulation.emulator import Emulator

JUDGED = 2000  # draws at which the emulators' own errors are computed
MAX_MISFIT = 0.25  # no mean can be off by more standard deviations, and most are off by far less
MAX_EDGE = 0.05  # share of the mass that may be on the wrong side of where a solver fails
MAX_GUESSED = 0.02  # the same where the log likelihood may be off by over one
MIN_SIZE = 8  # runs, under which a test tells nothing
GLITCHES = 0.05  # share of the runs that may fit far worse than foreseen: no mean moves by 0.1 sd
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
    x = draws[spaced(len(draws), JUDGED)]
    errors = bench.errors(emulators, x).clip(1e-9, 1)
    chances, order = 1 + errors / errors.mean(), np.argsort(errors)
    rows, counts = np.unique(
        order[systematic(chances[order], size, rng.random())], return_counts=True
    )
    return bench.whole(x[rows]), counts / chances[rows]


def validation(
    bench: Bench, emulators: Sequence[Emulator], design: Design, draws: Array
) -> Validation:
    if len(rows := design.tested) < MIN_SIZE:
        return Validation()
    real, x = bench.truth(design, rows), draws[spaced(len(draws), JUDGED)]
    gaps = np.nan_to_num(real.log_like - bench.points(emulators, real.x).log_like, nan=0.0)
    # What happens at a known edge is left to the classifier, which has seen far more of it.
    kept = (gaps > -np.log(1e30)) | (bench.failing(emulators, real.x) < SURPRISING)
    if kept.sum() < MIN_SIZE:
        return Validation()
    ratios, weights = np.exp(gaps[kept].clip(-50, 50)), design.tests[rows][kept]
    weights = weights / weights.sum()
    # Twice Hellinger's distance, which also counts what only one of the two allows.
    squares, order = 4 * (np.sqrt(ratios) - 1) ** 2, np.argsort(ratios)
    squares[order[(weights[order].cumsum() <= GLITCHES) & (ratios[order] < 1 / 2)]] = 0
    gain, misfit = weights @ ratios, float(np.sqrt(weights @ squares))
    # A few runs understate a skewed error, so it is at least what the misfit implies.
    se = max(np.linalg.norm(weights * (ratios / gain - 1)), misfit * np.linalg.norm(weights))
    edge = 2 * bench.failing(emulators, x).clip(max=0.5).mean()
    guessed = (bench.errors(emulators, x) > 1).mean()
    found = [
        Diagnostic(Kind.SURROGATE_MISFIT, misfit, MAX_MISFIT),
        Diagnostic(Kind.UNCERTAIN_EDGE, edge, MAX_EDGE),
        Diagnostic(Kind.UNCONFIRMED_MASS, guessed, MAX_GUESSED),
    ]
    symptoms = tuple(each for each in found if each.value > each.threshold)
    return Validation(
        np.log(gain), float(np.linalg.norm([se, edge / 2, guessed])), misfit, symptoms
    )
