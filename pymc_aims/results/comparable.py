"""Check that the ratio of two results' evidences is a Bayes factor.

The models must have the same observed data and the same improper priors. They must also agree on
every Potential that the user has not declared to be part of the prior or of the likelihood.
"""

import json
from collections.abc import Iterator, Mapping
from itertools import permutations
from typing import Any

import numpy as np

from pymc_aims.results.reading import improper_densities, read_group, stored_potentials
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.compat import Result

# Two copies of the same data may differ by this many machine epsilons times their largest
# magnitude, as they do after a little arithmetic such as a change of units and back.
MAX_ROUNDING_ULPS = 16


def share_improper_priors(results: Mapping[str, Result]) -> bool:
    """Return whether the models have improper priors, and raise unless those are all the same.

    The arbitrary constants of shared improper priors cancel in a Bayes factor.
    """
    records = {name: improper_densities(result) for name, result in results.items()}
    (first, first_priors), *others = records.items()
    for name, priors in others:
        unshared = [k for k in first_priors | priors if first_priors.get(k) != priors.get(k)]
        if unshared:
            raise ValueError(
                f"{first!r} and {name!r} have no Bayes factor, since they do not share the "
                f"improper prior of {', '.join(map(repr, unshared))}. Give it a proper prior, "
                "or the same name, shape and improper prior in both."
            )
    return bool(first_priors and others)


def _observations(result: Result) -> Array:
    """Return all observed numbers, sorted, since models may name, shape and order them freely."""
    try:
        arrays = [each.values.ravel() for each in read_group(result, "observed_data", "").values()]
    except ValueError:
        arrays = []
    values = np.concatenate([[], *arrays]).astype(float)
    return np.sort(values[~np.isnan(values)])


def _are_equal(first: Array, second: Array) -> bool:
    """Return whether two arrays differ only by rounding, or by a cast to single precision."""
    with np.errstate(over="ignore"):
        single = first.astype(np.float32), second.astype(np.float32)
    largest = np.abs(first[np.isfinite(first)]).max(initial=0)
    tolerance = MAX_ROUNDING_ULPS * np.finfo(float).eps * largest
    close = np.isclose(first, second, rtol=0, atol=tolerance)
    return bool(close.all() or (single[0] == second).all() or (first == single[1]).all())


def check_same_data(results: Mapping[str, Result]) -> None:
    """Raise if two results that record their observations have different ones."""
    observations = {name: _observations(result) for name, result in results.items()}
    data = [(name, values) for name, values in observations.items() if len(values)]
    for name, values in data[1:]:
        first, expected = data[0]
        if len(values) != len(expected):
            difference = f"{len(expected):,} values against {len(values):,}"
        elif not _are_equal(expected, values):
            difference = "as many values, but not the same ones"
        else:
            continue
        raise ValueError(
            f"The models {first!r} and {name!r} have different observed data ({difference}), so "
            "their evidences cannot be compared. Fit them to the same data. If they are the same "
            "data in another form, such as y and log y, add the Jacobian as a likelihood Potential "
            "and pass check_data=False."
        )


def _how_to_declare(name: str) -> str:
    """Return the sentence that tells the user how to declare the role of a Potential."""
    declarations = (
        json.dumps({name: role}, ensure_ascii=False) for role in ("prior", "likelihood")
    )
    return "Sample again with potentials={} or potentials={}.".format(*declarations)


def _data_moments(result: Result) -> list[float]:
    """Return the count, sum and sum of squares of the finite observations, to tell data apart."""
    values = _observations(result)
    values = values[np.isfinite(values)]
    return [float(np.sum(values**power)) for power in range(3)]


def check_potentials(records: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Raise if the models differ in a Potential whose role was not declared.

    `records` has each model's `stored_potentials`.

    An undeclared Potential counts as likelihood. If the user meant it as a prior, the evidence is
    wrong by a factor, the prior mean of exp(Potential). The factor cancels between models that
    share both the Potential and the priors of its variables. A Potential that is the model's only
    term with data must be the likelihood, so it is not checked.

    Yield a model's name and a warning if the factor may not cancel: if another model has the same
    Potential but different priors for its variables, or does not record its Potentials.
    """
    for model, other in permutations(records, 2):
        theirs = records[other]
        for name, own in (records[model] or {}).items():
            if own["declared"] or own["only_data"]:
                continue
            same_formula = [
                each for each in (theirs or {}).values() if each["formula"] == own["formula"]
            ]
            if theirs is None:
                yield model, (
                    f"{name!r} is a Potential in the model {model!r}, and {other!r} does not "
                    f"record its Potentials. Unless it has the same one, the Bayes factor depends "
                    f"on the role of {name!r}, which counted as likelihood. {_how_to_declare(name)}"
                )  # fmt: skip
            elif not any(each["role"] == "likelihood" for each in same_formula):
                if same_formula:
                    difference = "a declared prior"
                elif name in theirs:
                    difference = "a different one"
                else:
                    difference = "not"
                raise ValueError(
                    f"{name!r} is a Potential in the model {model!r} but "
                    f"{difference} in {other!r}, so the Bayes factor "
                    f"depends on its role. {_how_to_declare(name)}"
                )
            elif not any(each["priors"] == own["priors"] for each in same_formula):
                yield model, (
                    f"The variables of the Potential {name!r} have other priors in {model!r} than "
                    f"in {other!r}, so the Bayes factor may depend on its role. It counted as "
                    f"likelihood. {_how_to_declare(name)}"
                )  # fmt: skip


def comparison_record(result: Result) -> dict[str, Any]:
    """Return what a table of evidences must keep of its fit, to be compared with another model."""
    return {
        "improper_densities": improper_densities(result),
        "potentials": stored_potentials(result),
        "data_moments": _data_moments(result),
    }


def check_records(own: Mapping[str, Any], other: Mapping[str, Any]) -> list[str]:
    """Compare two `comparison_record`s. Raise if there is no Bayes factor, and return warnings."""
    first, second = (each.get("improper_densities", {}) for each in (own, other))
    if unshared := [name for name in first | second if first.get(name) != second.get(name)]:
        raise ValueError(
            f"The two models have no Bayes factor, since they do not share the improper prior of "
            f"{unshared}. Give it a proper prior, or the same name, shape and improper prior in "
            "both."
        )
    potentials = {"table": own.get("potentials"), "against": other.get("potentials")}
    messages = [message for _, message in check_potentials(potentials)]
    moments = np.array([each.get("data_moments", [0.0] * 3) for each in (own, other)])
    # The tolerance allows for a cast to single precision. A sum may cancel, so it is compared on
    # the scale of the observations.
    count, _, squares = moments[0]
    tolerances = 1e-6 * np.array([0, np.sqrt(count * squares), squares])
    if moments[:, 0].all() and (np.abs(moments[0] - moments[1]) > tolerances).any():
        messages.append(
            "The two models have different observed data, so the plot is not a Bayes factor, "
            "unless they are the same data in another form. Fit both models to the same data."
        )
    return messages
