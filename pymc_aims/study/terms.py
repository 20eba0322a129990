"""Say which terms and which free variables the model of a result had."""

import json
from collections.abc import Mapping

from pymc_aims.results.reading import read_group
from pymc_aims.utils.compat import Result


def free_variables(fit: Result) -> list[str]:
    """Return the names of the model's free variables, whether or not their draws were kept.

    A result that does not record them, such as one of `pm.sample_smc`, gives all of its variables.
    """
    fingerprint = read_group(fit, "sample_stats", "").attrs.get("fingerprint")
    if fingerprint:
        return list(json.loads(fingerprint)["points"])  # keyed by the free variables' names
    return [str(name) for name in read_group(fit, "posterior", "Pass a finished fit.").data_vars]


def is_bambi_fit(fit: Result) -> bool:
    return read_group(fit, "sample_stats", "").attrs.get("modeling_interface") == "bambi"


def terms_of(fit: Result) -> list[str]:
    """Return the terms of a Bambi model, or the free variables of any other."""
    attrs = read_group(fit, "sample_stats", "").attrs
    if "terms" in attrs:  # `sample_submodels` records them.
        return json.loads(attrs["terms"])
    names = free_variables(fit)
    if not is_bambi_fit(fit):
        return names
    # A group-specific or HSGP term has several variables, whose names begin with the term's name.
    # An HSGP term is recognised by its weights, and a group-specific term by its factor dimension.
    posterior = read_group(fit, "posterior", "Pass a finished fit.")
    composite = [
        str(name)
        for name, draws in posterior.items()
        if f"{name}_weights" in posterior
        or any(str(d).endswith("__factor_dim") for d in draws.dims)
    ]
    owners = (next((t for t in composite if name.startswith(f"{t}_")), name) for name in names)
    return list(dict.fromkeys(owners))


def terms_by_model(fits: Mapping[str, Result]) -> dict[str, list[str]]:
    """Return each model's terms. Raise if an interaction is written in two orders."""
    terms = {name: terms_of(fit) for name, fit in fits.items()}
    spellings: dict[tuple[frozenset[str], ...], str] = {}
    for term in (term for name in fits if is_bambi_fit(fits[name]) for term in terms[name]):
        predictors = tuple(frozenset(side.split(":")) for side in term.split("|"))
        if spellings.setdefault(predictors, term) != term:
            raise ValueError(
                f"{spellings[predictors]!r} and {term!r} are one term under two names. Write it in "
                "the same order in every formula."
            )
    return terms
