"""Build the restricted model: the user's model with its prior conditioned on a statement.

Inequalities become a prior Potential that is zero where they fail. An element that an equality
determines is replaced by its value everywhere, and its prior density at that value becomes a prior
Potential too. That density matters when it depends on other variables: holding a group's effect at
zero, for example, favours a small scale of the effects. `sample_aims` normalises the product.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pymc.logprob.utils import ParameterValueError
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_aims.model import distributions
from pymc_aims.study.equalities import (
    Solution,
    UnsolvableError,
    evaluate,
    replace_variables,
    residual_vector,
    solve_equalities,
    variables_read,
)
from pymc_aims.study.finite_density import check_finite_density
from pymc_aims.study.statements import Statement
from pymc_aims.utils.arrays import Array

# A value is on the edge of a prior's support if the density is zero this far to one side of it.
# The distance is relative to the size of the value or of a posterior draw, whichever is larger.
EDGE_DISTANCE = 1e-9


class RestrictedModel(NamedTuple):
    """A restricted model, with the roles of its Potentials as `sample_aims` takes them."""

    model: pm.Model
    roles: dict[str, str]
    added_potentials: list[str]  # the names of the Potentials that the user's model lacks


class Substitution(NamedTuple):
    """How one free variable changes in the restricted model."""

    value: Variable  # takes the variable's place in the rest of the model
    log_density: Variable  # the part of the prior that no remaining variable accounts for


def _log_density(rv: Variable, value: Variable | Array) -> Variable:
    return pm.logp(rv, value, warn_rvs=False)


def _has_independent_elements(rv: Variable) -> bool:
    """Return whether the variable's elements are independent given its parents."""
    return _log_density(rv, rv.type()).ndim == rv.ndim


def _check_can_be_held(model: pm.Model, rv: Variable, is_whole: bool) -> None:
    """Raise unless `pm.logp` can stand for the variable's prior once elements of it are held.

    A transform may impose a constraint, such as an order, that `pm.logp` lacks. `is_whole` says
    whether every element is held.
    """
    transform = model.rvs_to_transforms[rv]
    if not distributions.has_default_transform(model, rv):
        raise UnsolvableError(f"{rv.name!r} has a transform of its own, which changes its prior")
    if any(other.owner is rv.owner for other in model.basic_RVs if other is not rv):
        raise UnsolvableError(f"{rv.name!r} shares its distribution with another variable")
    if is_whole:
        return
    is_unconstrained = transform is None or isinstance(transform, ZeroSumTransform)
    if distributions.may_be_unnormalised(model, rv) or not (
        is_unconstrained or _has_independent_elements(rv)
    ):
        raise UnsolvableError(
            f"the prior of {rv.name!r} allows only all of its elements to be held"
        )


def _check_support(
    model: pm.Model, rv: Variable, positions: Array, step: Array, point: Mapping[Variable, Array]
) -> None:
    """Raise if the `point` is outside the support of `rv`, or on its edge if `rv` has a free child.

    In `point`, the elements at `positions` have their held values. They are moved by `step` to
    either side to find an edge. At an edge, the Savage–Dickey ratio is its limit from inside, but
    a child's prior may have no density there, as when its scale is zero.
    """
    draw = np.asarray(point[rv])
    trials = []
    for shift in (-step, 0, step):
        trial = draw.copy()
        trial.flat[positions] += shift
        trials.append(_log_density(rv, trial))
    try:
        below, at, above = (each > -np.inf for each in evaluate(trials, point))
    except ParameterValueError as error:
        raise UnsolvableError(f"the prior of {rv.name!r} needs {error}") from None
    is_inside = (below | at | above).all()
    transform = model.rvs_to_transforms[rv]
    if transform is not None and not _has_independent_elements(rv):
        # A density may leave a constraint to its transform, as a Dirichlet does with its sum.
        value = pt.constant(draw)
        restored = transform.backward(transform.forward(value, *rv.owner.inputs), *rv.owner.inputs)
        is_inside &= np.allclose(evaluate([restored], point)[0].ravel(), draw.ravel())
    if not is_inside:
        raise UnsolvableError(f"the value is outside the support of {rv.name!r}")
    if _has_independent_elements(rv) and not (below & above).all():
        for child in model.free_RVs:
            if rv in variables_read(model, child.owner.inputs):
                raise UnsolvableError(
                    f"the value is on the edge of the support of {rv.name!r}, where the prior of "
                    f"{child.name!r} may have no density (a non-centred {child.name!r} would)"
                )


def _check_constant_values(
    model: pm.Model, solutions: Mapping[Variable, Solution], point: Mapping[Variable, Array]
) -> None:
    """Check each element that is held at a constant against its prior's support."""
    held, steps = dict(point), {}
    for rv, (positions, weights, offset) in solutions.items():
        is_whole = len(positions) == np.size(point[rv])
        is_constant = not weights and not variables_read(model, [offset])
        if is_constant and (is_whole or _has_independent_elements(rv)):
            (values,) = evaluate([offset], {})
            held[rv] = np.array(point[rv])
            # A step would break the constraint of a multivariate variable, such as a zero sum.
            share = EDGE_DISTANCE if _has_independent_elements(rv) else 0.0
            steps[rv] = share * np.maximum(abs(values), abs(held[rv].flat[positions]))
            held[rv].flat[positions] = values
    for rv, step in steps.items():
        _check_support(model, rv, solutions[rv].positions, step, held)


def _substitutions(
    model: pm.Model, solutions: Mapping[Variable, Solution], point: Mapping[Variable, Array]
) -> tuple[dict[Variable, Substitution], dict[str, Variable | None]]:
    """Return each determined variable's `Substitution`, and the changes to the free variables.

    The second dict maps a name to its new free variable, or to None. There are three cases:

    - A variable whose elements are all determined is removed, which None marks.
    - A variable with independent elements stays whole and has no entry, so that the sampler still
      sees the model's structure. Its determined elements are sampled but never read, so they
      integrate to one.
    - The undetermined elements of a multivariate variable become a `Flat` vector. Their prior is
      the substitution's `log_density`.
    """
    free: dict[str, Variable | None] = {}
    flattened = {rv: rv.ravel() for rv in point if isinstance(rv, pt.TensorVariable)}
    for rv, solution in solutions.items():
        size = np.size(point[rv])
        others = np.setdiff1d(np.arange(size), solution.positions)
        _check_can_be_held(model, rv, is_whole=not len(others))
        if not len(others):
            free[rv.name] = None
            flattened[rv] = pt.zeros(size, rv.dtype)
        elif not _has_independent_elements(rv):
            free[rv.name] = pm.Flat.dist(shape=len(others))
            flattened[rv] = pt.zeros(size, rv.dtype)[others].set(free[rv.name])

    substitutions = {}
    for rv, (positions, weights, values) in solutions.items():
        for other, matrix in weights.items():
            used = np.flatnonzero(matrix.any(0))
            values = values + pt.dot(matrix[:, used], flattened[other][used])
        draw = np.asarray(point[rv], rv.dtype)
        whole = flattened[rv][positions].set(values).reshape(draw.shape)
        if rv.name in free:
            log_density = _log_density(rv, whole).sum()
        else:
            # The other elements are filled with constants, so `log_density` does not read them.
            filled = pt.constant(draw.ravel())[positions].set(values).reshape(draw.shape)
            log_density = _log_density(rv, filled).ravel()[positions].sum()
        substitutions[rv] = Substitution(rv.type.filter_variable(whole), log_density)
    return substitutions, free


def _linked_densities(
    densities: Mapping[str, Variable], roots: Sequence[Variable], free: Sequence[Variable]
) -> dict[str, Variable]:
    """Return the `densities` that share a free variable with the `roots`, directly or in a chain.

    The `densities` are the log priors of determined elements. The `roots` are the graphs on which
    the evidence depends, such as the observed variables. An unlinked density cancels from the
    evidence. It must be left out, since its integral may be zero or infinite, as at the edge of a
    support or for a scale whose effects are all held at zero.
    """
    reads = {
        name: set(free).intersection(ancestors([density])) for name, density in densities.items()
    }
    reached = set(free).intersection(ancestors(roots))
    for _ in densities:
        reached = reached.union(*(each for each in reads.values() if each & reached))
    return {name: density for name, density in densities.items() if reads[name] & reached}


def _substitute(
    graphs: Mapping[str, Variable], substitutions: Mapping[Variable, Substitution]
) -> dict[str, Variable]:
    """Put each substitution's value in place of its variable in all of the named graphs.

    The graphs are rewritten together, so that they keep sharing their random variables. The entry
    of a substituted variable remains that random variable, with its parents substituted.
    """
    graphs = dict(graphs)
    values = {rv.name: each.value for rv, each in substitutions.items()}
    for name in list(values):
        old, value = graphs.pop(name), values.pop(name)
        new = replace_variables([*graphs.values(), *values.values()], {old: value})
        values = dict(zip(values, new[len(graphs) :], strict=True))
        graphs = dict(zip(graphs, new, strict=False)) | {name: old}
    return graphs


def _assemble(
    model: pm.Model,
    free: Mapping[str, Variable],
    flat: Collection[str],
    graphs: Mapping[str, Variable],
    potentials: Sequence[str],
) -> pm.Model:
    """Return a model of the `free` variables, with the observations of the user's `model`.

    `flat` names the variables that became `Flat` vectors, which have no transform. `graphs` has the
    observed variables and the `potentials` by name.
    """
    restricted = pm.Model(model=None, check_bounds=model.check_bounds)
    for name, rv in free.items():
        transform = None if name in flat else model.rvs_to_transforms[model[name]]
        restricted.register_rv(rv, name, default_transform=transform)
    if not free:  # The sampler needs a variable. One that nothing reads leaves the evidence alone.
        restricted.register_rv(pm.Normal.dist(), "unused variable")
    for old in model.observed_RVs:
        rv, value = graphs[old.name], model.rvs_to_values[old]
        restricted.observed_RVs.append(rv)
        restricted.create_value_var(rv, transform=None, default_transform=None, value_var=value)
        restricted.add_named_variable(rv)
    for name in potentials:
        pm.Potential(name, graphs[name].copy(), model=restricted)
    return restricted


def restrict_model(
    model: pm.Model, roles: Mapping[str, str], statement: Statement, draws: Mapping[Variable, Array]
) -> RestrictedModel:
    """Return a new model, whose prior is that of `model` conditioned on the statement.

    `roles` has the declared roles of the model's Potentials, and `draws` has the posterior draws of
    each free variable. The user's model is not changed.

    Raises
    ------
    UnsolvableError
        If an equality is of a kind that cannot be imposed exactly.
    """
    point = {rv: each[0] for rv, each in draws.items()}
    solutions = solve_equalities(model, statement.equalities, draws) if statement.equalities else {}
    substitutions, new_free = _substitutions(model, solutions, point)
    _check_constant_values(model, solutions, point)

    densities = {
        f"prior of {rv.name} at the point": s.log_density for rv, s in substitutions.items()
    }
    constraints = {}
    if statement.margins:
        holds = pt.all(pt.concatenate(statement.margins) > 0)
        constraints["inequalities of the statement"] = pt.switch(holds, 0.0, -np.inf)
    graphs = {each.name: each for each in model.basic_RVs + model.potentials}
    graphs = _substitute(graphs | densities | constraints, substitutions)
    candidates = {rv.name: graphs[rv.name] for rv in model.free_RVs} | new_free
    free = {name: rv for name, rv in candidates.items() if rv is not None}

    roles = {**roles, **dict.fromkeys([*densities, *constraints], "prior")}
    # A prior Potential that reads no remaining variable is a constant. It is checked and left out.
    potentials = []
    for name in (*(each.name for each in model.potentials), *constraints):
        if roles.get(name) != "prior" or set(free.values()).intersection(ancestors([graphs[name]])):
            potentials.append(name)
        elif not np.isfinite(evaluate([graphs[name]], {})[0]).all():
            raise UnsolvableError(f"the Potential {name!r} rules it out")

    roots = [graphs[name] for name in (*(rv.name for rv in model.observed_RVs), *potentials)]
    # A variable whose density may not integrate to one changes the prior of its parents.
    roots += [
        rv
        for k, rv in free.items()
        if k in new_free or distributions.may_be_unnormalised(model, model[k])
    ]
    densities = _linked_densities(
        {name: graphs[name] for name in densities}, roots, list(free.values())
    )
    # A cycle among the substitutions leaves a removed or outdated variable in the graphs.
    for each in ancestors([*roots, *free.values(), *densities.values()]):
        if each.name in candidates and each.owner and each is not candidates[each.name]:
            raise UnsolvableError(f"it makes {each.name!r} depend on itself")
    read = {each.name for each in ancestors(list(densities.values()))}
    # These variables may be scales of the determined elements.
    positive = [
        rv
        for rv in model.free_RVs
        if rv.name in read & free.keys()
        and model.rvs_to_transforms[rv] is not None
        and (point[rv] > 0).all()
        and _has_independent_elements(rv)
    ]
    if positive:
        residuals = residual_vector(model, statement.equalities)
        check_finite_density(model, residuals, positive, solutions, draws)

    potentials += densities
    return RestrictedModel(
        _assemble(model, free, new_free, graphs, potentials),
        {name: roles[name] for name in potentials if name in roles},
        [name for name in potentials if name not in model.named_vars],
    )
