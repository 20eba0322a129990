"""`sample_submodels`: fit every submodel of a Bambi model.

A submodel is a copy of the full model from which some terms were deleted. It is not built from its
own formula, since Bambi would then rescale the default priors, and would bring back the rows in
which only a deleted predictor is missing. The copy also keeps the aliases and the factors' coding.
"""

import hashlib
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rich

from pymc_aims.exceptions import AIMSWarning
from pymc_aims.model import distributions
from pymc_aims.run import bambi
from pymc_aims.sampling import sample_aims
from pymc_aims.sensitivity import copy_bambi_model
from pymc_aims.study.reporting import recorded_warnings
from pymc_aims.utils import checks, compat


class FormulaTerm(NamedTuple):
    """A term of one of a Bambi model's formulas."""

    parameter: str  # the parameter of the likelihood that the formula predicts, such as "mu"
    written: str  # as it is written in that formula, such as "x" or "1|subject"
    name: str  # with Bambi's prefix for an additional formula, such as "sigma_x"
    label: str  # the name of its variable in a result, which is its alias if it has one
    predictors: frozenset[str]
    groups: frozenset[str]  # empty unless it is group-specific
    reduced: frozenset[str]  # the categorical predictors that have no column for a reference level
    indicators: frozenset[str]  # the categorical predictors that have a column for every level
    is_fixed: bool  # An intercept or an offset is in every submodel.

    def is_marginal_to(self, other: "FormulaTerm") -> bool:
        """Return whether `other` is an interaction of this term with a predictor or a group.

        For example, ``x`` is marginal to ``x:z`` and to ``x|g``, and ``1|g`` is to ``x|g``.
        """
        if self.parameter != other.parameter or self == other:
            return False
        if self.groups:
            return self.groups <= other.groups and self.predictors <= other.predictors
        return self.predictors < other.predictors | other.groups


def _list_terms(model: Any) -> list[FormulaTerm]:
    terms = []
    for parameter, component in model.conditional_parameters.items():
        for written, term in component.terms.items():
            is_grouped = written in component.group_specific_terms
            predictors = getattr(term.term.expr if is_grouped else term.term, "components", [])
            groups = term.term.factor.components if is_grouped else []
            factors = [each for each in predictors if each.kind == "categoric"]
            terms.append(
                FormulaTerm(
                    parameter,
                    written,
                    term.name,
                    term.alias or term.name,
                    frozenset(each.name for each in predictors),
                    frozenset(each.name for each in groups),
                    frozenset(each.name for each in factors if not each.spans_intercept),
                    frozenset(each.name for each in factors if each.spans_intercept),
                    term is component.intercept_term or written in component.offset_terms,
                )
            )
    return terms


def _kept_terms(terms: Sequence[FormulaTerm], keep: Sequence[str]) -> set[FormulaTerm]:
    """Return the terms that are in every submodel: those in `keep`, and their marginal terms.

    A kept group-specific slope does not keep the common slope. Testing the common slope while the
    groups still vary around it is the usual analysis of a within-subject design.
    """
    kept = {term for term in terms if term.is_fixed}
    for name in keep:
        spellings = {str(name).replace(" ", "")}
        spellings.add(str(name).replace(" ", "").removeprefix("(").removesuffix(")"))
        named = [
            t for t in terms if spellings & {t.name.replace(" ", ""), t.label.replace(" ", "")}
        ]
        if not named:
            raise ValueError(f"`keep` has {name!r}, but the terms are {[t.label for t in terms]}.")
        for term in named:
            kept.add(term)
            kept.update(
                t for t in terms if t.is_marginal_to(term) and bool(t.groups) == bool(term.groups)
            )
    return kept


def _marginal_subsets(
    optional: Sequence[FormulaTerm], chosen: tuple[FormulaTerm, ...] = (), position: int = 0
) -> Iterator[tuple[FormulaTerm, ...]]:
    """Yield each subset of `optional` that includes the marginal terms of all of its terms.

    In `optional`, every term must come after its marginal terms. The recursion extends the subset
    `chosen` with terms from `position` onwards.
    """
    yield chosen
    for index in range(position, len(optional)):
        term = optional[index]
        if all(each in chosen for each in optional if each.is_marginal_to(term)):
            yield from _marginal_subsets(optional, (*chosen, term), index + 1)


def _has_constant(component: Any) -> bool:
    """Return whether a formula has an intercept, which an ordinal model's thresholds replace."""
    return any(term.name == "Intercept" for term in component.design.model.common_terms)


def _formula(model: Any, terms: Sequence[FormulaTerm]) -> str:
    """Write the formulas of a submodel, joined by semicolons."""
    formulas = []
    for parameter, component in model.conditional_parameters.items():
        own = [term for term in terms if term.parameter == parameter]
        parts = [] if _has_constant(component) else ["0"]
        for term in own:
            if term.groups:
                has_intercept = any(t.groups == term.groups and not t.predictors for t in own)
                parts.append(f"({term.written})" if has_intercept else f"(0 + {term.written})")
            elif term.predictors:
                parts.append(term.written)
        response = model.formula.main.split("~")[0].strip() if component.is_parent else parameter
        formulas.append(f"{response} ~ {' + '.join(parts) or '1'}")
    return "; ".join(formulas)


def _check_coding(model: Any, terms: Sequence[FormulaTerm], every: Sequence[FormulaTerm]) -> None:
    """Raise if a submodel lacks the term whose columns cover a factor's reference level.

    In ``y ~ 0 + f + g``, the columns of `f` span the constant, so `g` has one column fewer than it
    has levels. Without `f`, `g` would need that column, for which the full model has no prior.
    `terms` has the submodel's terms, and `every` has those of the full model.
    """
    for term in terms:
        for factor in () if term.groups else term.reduced:
            remainder = term.predictors - {factor}
            if not remainder and _has_constant(model.conditional_parameters[term.parameter]):
                continue
            # The factor can omit a level because these terms' columns span those of the term
            # without the factor, whose predictors are `remainder`.
            spanning = [
                other
                for other in every
                if other.parameter == term.parameter
                and not other.groups
                and other != term
                and remainder <= other.predictors
                and other.predictors - remainder <= other.indicators
            ]
            if spanning and not any(other in terms for other in spanning):
                raise ValueError(
                    f"The coding of {term.label!r} changes when {spanning[0].label!r} is left out, "
                    "so the full model's prior does not apply. Add the intercept and the "
                    f"lower-order terms to the formula, or pass keep=[{spanning[0].label!r}]."
                )


def _check_proper(model: Any, optional: Sequence[FormulaTerm]) -> None:
    built = bambi.pymc_model(model)
    for term in optional:
        variable = built[term.label]
        if any(map(distributions.improper_component, {variable} & set(built.free_RVs))) or any(
            map(distributions.improper_component, distributions.free_ancestors(built, variable))
        ):
            raise ValueError(
                f"The prior of {term.label!r} is improper, so models with and without it have no "
                "Bayes factor. Give it a proper prior, or add it to `keep`."
            )


def _build_submodel(model: Any, terms: Sequence[FormulaTerm], formula: str) -> Any:
    """Return a built copy of the Bambi model that has only the given terms."""
    submodel = copy_bambi_model(model)
    for parameter, component in submodel.conditional_parameters.items():
        own = [term.written for term in terms if term.parameter == parameter]
        component.terms = {written: component.terms[written] for written in own}
        if not own and not _has_constant(component):
            raise ValueError(
                f"Bambi cannot build the submodel {formula!r}, which has no terms. Give the "
                "formula an intercept, or add one of its terms to `keep`."
            )
    try:
        submodel.build()
    except KeyError as error:
        if not model.potentials:
            raise
        raise ValueError(
            f"The model's `potentials` read {error}, which the submodel {formula!r} lacks. Add its "
            "term to `keep`."
        ) from None
    return submodel


def _submodel_options(options: dict[str, Any], submodel: Any, formula: str) -> dict[str, Any]:
    """Adapt the options of `sample_aims` that cannot be the same for every submodel."""
    options = dict(options)
    if options.get("checkpoint") is not None:
        path = Path(os.fspath(options["checkpoint"]))
        digest = hashlib.sha256(formula.encode()).hexdigest()[:10]
        options["checkpoint"] = path.with_stem(f"{path.stem}-{digest}")
    if options.get("var_names") is not None:
        built = bambi.pymc_model(submodel)
        options["var_names"] = [name for name in options["var_names"] if name in built.named_vars]
    return options


def sample_submodels(
    model: Any,
    keep: str | Sequence[str] = (),
    *,
    max_models: int = 128,
    random_seed: Any = None,
    progressbar: bool = True,
    **options: Any,
) -> dict[str, compat.Result]:
    """Fit every submodel of a Bambi model that respects marginality.

    An interaction enters only with its lower-order terms, and a group-specific slope only with the
    common slope and the group's intercept. Every submodel has the full model's priors, coding and
    rows of data. The terms of additional formulas, such as ``sigma ~ x``, are varied too.

    Parameters
    ----------
    model : bambi.Model
        The full model. It is not changed.
    keep : str or list of str
        Terms that every submodel has, such as ``["1|subject"]``. Intercepts and offsets are always
        kept. A kept interaction keeps its lower-order terms, but a kept group-specific slope leaves
        the common slope to be tested.
    max_models : int
        If there are more submodels than this, the call raises before it samples any.
    random_seed : int or numpy Generator, optional
        Each submodel gets a seed of its own from it, so that their errors are independent.
    progressbar : bool
        Whether to print a line for each submodel.
    **options
        For `sample_aims`, such as `draws`, `chains` and `cores`. A `checkpoint` becomes one file
        for each submodel, beside that path.

    Returns
    -------
    dict
        From each submodel's formula to its result, the smallest model first. `compare`, `inclusion`
        and `average` take it. If a run is stopped early, the dict ends with that unfinished run.

    Raises
    ------
    ValueError
        If there are too many submodels, if a term that is varied has an improper prior, or if
        leaving a term out would change the coding of another.

    Warns
    -----
    AIMSWarning
        If a run gives one. The message begins with the submodel's formula.

    Examples
    --------
    >>> model = bmb.Model("time ~ task * dose + (1|subject)", data)
    >>> fits = pm_aims.sample_submodels(model, keep=["1|subject"])
    >>> pm_aims.inclusion(fits)
    """
    if not bambi.is_bambi(model):
        raise TypeError(
            f"`model` must be a bambi.Model, not a {type(model).__name__}. Fit plain PyMC models "
            "with `sample_aims`, and pass a dict of their results to `inclusion` or `average`."
        )
    max_models = checks.whole_number("max_models", max_models)
    every = _list_terms(model)
    kept = _kept_terms(every, [keep] if isinstance(keep, str) else keep or ())
    optional = [term for term in every if term not in kept]
    optional.sort(key=lambda term: (len(term.groups), len(term.predictors)))
    subsets = list(islice(_marginal_subsets(optional), max_models + 1))
    if len(subsets) > max_models:
        raise ValueError(
            f"The terms {[term.label for term in optional]} give more than {max_models} submodels. "
            "Add some of them to `keep`, or raise `max_models`."
        )
    _check_proper(model, optional)
    if options.get("var_names") is not None:
        names = options["var_names"]
        options["var_names"] = [names] if isinstance(names, str) else list(names)
        bambi.sampled_names(model, options["var_names"], True)  # raises if a name is unknown

    # All are built first, so that a mistake shows before any time is spent on sampling.
    submodels = {}
    for subset in sorted(subsets, key=len):
        terms = [term for term in every if term in kept or term in subset]
        _check_coding(model, terms, every)
        formula = _formula(model, terms)
        submodels[formula] = terms, _build_submodel(model, terms, formula)

    rng = np.random.default_rng(random_seed)
    fits = {}
    for number, (formula, (terms, submodel)) in enumerate(submodels.items(), start=1):
        if progressbar:
            line = f"AIMS fits model {number} of {len(submodels)}: {formula}"
            rich.get_console().print(line, markup=False, highlight=False, emoji=False)
        # Without a seed, `sample_aims` uses the seed stored in the checkpoint, if there is one.
        seed = None if random_seed is None else int(rng.integers(2**53))
        with recorded_warnings() as messages:
            fit = fits[formula] = sample_aims(
                model=submodel,
                random_seed=seed,
                progressbar=False,
                **_submodel_options(options, submodel, formula),
            )
        labels = [*(term.label for term in terms)]
        # Bambi calls a parameter marginal if it has no formula, as `sigma` usually has none.
        labels += [each.alias or each.name for each in model.marginal_parameters.values()]
        fit["sample_stats"].attrs["terms"] = json.dumps(labels)
        for message in messages:
            warnings.warn(f"{formula!r}: {message}", AIMSWarning, stacklevel=2)
        if "posterior" not in fit:  # Ctrl-C or `max_evaluations` stopped the run.
            break
    return fits
