"""Put diagnostics into words."""

from collections.abc import Callable

import numpy as np

from pymc_aims.core.diagnostics import Diagnostic, Kind
from pymc_aims.utils.arrays import Array

HEAVY = "The ratios of posterior to proposal have a heavy tail"
UNRECONCILED = (
    "The two estimates of the log evidence cannot be reconciled ({value:.2f} from the draws, "
    "{0:.2f} from the levels): "
)
OTHER_DENSITY = (
    "The log density that was sampled is not the model's: it was {value:.6g} at a point where "
    "PyMC's is {0:.6g}. Look for an Op that changes while it is in use, or for an ill-conditioned "
    "matrix."
)
# The numbered fields are a diagnostic's details.
TEMPLATES = {
    Kind.POOR_MIXING: "The last level did not mix: its {0:.0f} draws are worth about {value:.0f}.",
    Kind.IMPRECISE_EVIDENCE: "The log evidence has a standard error of {value:.2g}.",
    Kind.UNVISITED_MASS: HEAVY
    + ": about {value:.0%} of the mass may lie where the draws seldom go.",
    Kind.HEAVY_TAIL: HEAVY
    + " (Pareto k = {value:.2f}): {0:.0%} of the mass, or more, lies where the draws seldom go.",
    Kind.NOT_STATIONARY: "The population at β = 1 was still moving when the run ended.",
    Kind.INCOMPLETE_SCAN: (
        "The likelihood has more peaks along {names} than could be scanned, so the highest may be "
        "missed. Narrowing that prior helps most, such as by leaving out the shortest periods."
    ),
    Kind.UNOPENED_FUNNEL: (
        "The model can match its data exactly, so {names} may be near zero, where the draws "
        "cannot follow. Give it a prior that stays away from zero, or integrate the states out."
    ),
    Kind.MULTIMODAL_LATENTS: (
        "Given the other variables, there are several modes in {names}, and only one was sampled. "
        "Break the symmetry with a constraint on signs or order, or give them a prior with "
        "lighter tails."
    ),
    Kind.UNMIXED_LEVELS: (
        "{1:.0f} of the levels did not mix, so modes may have been lost: the one at β = {0:.3g} "
        "is worth about {value:.0f} draws."
    ),
    Kind.LOST_MASS: UNRECONCILED + "mass was lost on the way.",
    Kind.LATE_MASS: UNRECONCILED + "mass turned up late, and more may be missed.",
    Kind.LOST_MODE: (
        "An earlier attempt showed a log evidence of at least {threshold:.2f}, and this one has "
        "{value:.2f}: it has lost a mode."
    ),
    Kind.UNFINISHED_SEARCH: "The search was still finding new modes when it stopped at {0:.0f}.",
    Kind.EVIDENCES_DIFFER: "The chains disagree on the log evidence, from {0:.2f} to {1:.2f}.",
    Kind.MEANS_DIFFER: (
        "The chains disagree on the posterior, by up to {value:.2f} standard deviations: they "
        "have found different modes, or weigh them differently."
    ),
    Kind.UNSHARED_REGION: (
        "The chains disagree on the posterior: {value:.0%} of one's draws lie where another has "
        "none."
    ),
    Kind.SURROGATE_MISFIT: (
        "The surrogate failed its test: its log likelihood is off by {value:.2g}."
    ),
    Kind.SURROGATE_UNTESTED: "Too few evaluations were left to test the surrogate.",
    Kind.UNCERTAIN_EDGE: (
        "The edge of the region where the solver fails, or where its outputs break a constraint, "
        "is not known well enough: {value:.0%} of the mass may be on its wrong side."
    ),
    Kind.UNCONFIRMED_MASS: "No runs confirm the region where {value:.0%} of the draws lie.",
    Kind.UNCONFIRMED_TAIL: "No runs confirm the far draws that make {value:.0%} of a variance.",
    Kind.EXCLUDED_MASS: "The emulators may wrongly exclude {value:.0%} of the mass.",
    Kind.EXCLUDED_TAIL: (
        "The emulators may wrongly exclude a tail that would raise a variance by {value:.0%}."
    ),
    Kind.UNEXPLORED_MODE: (
        "A run far from the draws fits the data well, and too few runs were left to explore there."
    ),
    Kind.SEARCH_OUT_OF_BUDGET: "The budget ran out in the search for modes.",
    Kind.BROKEN_SYMMETRY: (
        "A symmetry that held at the prior's draws fails at the posterior's. "
        "Pass Adaptive(structure=False)."
    ),
    Kind.DEPENDENT_SUM: (
        "{names} was summed out, but its elements depend on each other. "
        "Pass Adaptive(structure=False)."
    ),
    Kind.TRUNCATED_SUM: (
        "{names} was summed out, but it has mass beyond the range from {0:.0f} to {1:.0f}. "
        "Pass Adaptive(structure=False)."
    ),
    Kind.UNEVALUABLE_DENSITY: "PyMC cannot evaluate the model's density: see `model.debug()`.",
    Kind.WRONG_DENSITY: OTHER_DENSITY,
    Kind.WRONG_RULE: OTHER_DENSITY,
    Kind.CHANGED_BLACK_BOX: OTHER_DENSITY,
    Kind.WRONG_VALUES: (
        "The values of {names} differ from those that PyMC computes, and `budget` or "
        "`max_evaluations` cannot pay for computing them again. The draws are not affected. Raise "
        "the limit, or use `pm.compute_deterministics` and `pm.compute_log_likelihood` on the "
        "result."
    ),
    Kind.INEXACT_INTEGERS: (
        "The draws of {names} are too large to be held exactly. Give a prior to its distance from "
        "a fixed origin, and add the origin in a Deterministic."
    ),
    Kind.IMPROPER_POSTERIOR: (
        "The posterior is improper: its density does not fall off as {names} grows without bound. "
        "Give that a proper prior."
    ),
    Kind.UNSETTLED_IMPROPER: (
        "The posterior may be improper, as the prior of {names} is: the draws do not settle. Give "
        "proper priors to what the data do not determine."
    ),
    Kind.OVERFLOWING_POSTERIOR: (
        "The posterior of {names} reaches values that overflow or underflow, and is cut off "
        "there: give it a less extreme prior."
    ),
    Kind.MISSCALED_ICAR: (
        "PyMC's density of the ICAR field {names} lacks its power of `sigma`, and so favours large "
        "values of that. The posterior and the evidence follow PyMC. Leave `sigma` at 1, and "
        "multiply the field by the scale."
    ),
    Kind.ROUNDED_LIKELIHOOD: (
        "The likelihood of {names} rounds to +inf next to the draws, so the posterior is cut off "
        "there, or is improper. A truncated density does that when the truncation leaves almost "
        "no mass. Use priors that keep away from such values."
    ),
    Kind.WRONG_EMULATED_OUTPUTS: "The emulators failed their test on {names}, whose draws are off.",
    Kind.NO_AGREEMENT: (
        "After {0:,} draws the chains' means of {names} still differ by {value:.3g}, over the "
        "tolerance of {threshold:g}: raise `max_draws`."
    ),
    Kind.AGREEMENT_OUT_OF_BUDGET: "`max_evaluations` ran out before the chains agreed on {names}.",
    Kind.UNCHECKED: "It was interrupted before its last checks.",
}


def worded(diagnostic: Diagnostic, describe: Callable[[Array], str]) -> str:
    """`describe` gives the names of the variables that have some columns."""
    names = ", ".join(map(repr, diagnostic.names))
    return diagnostic.text or TEMPLATES[diagnostic.kind].format(
        *diagnostic.details,
        value=diagnostic.value,
        threshold=diagnostic.threshold,
        names=names or describe(np.array(diagnostic.columns, int)),
    )
