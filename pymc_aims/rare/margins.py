"""Build the model in which the probability of an event is estimated.

It has two kinds of variable. Those that the data inform keep their posterior density. Every other
variable that the event needs is drawn from its distribution given its parents, and is replaced by
a function of a standard normal variable wherever it has a CDF. An observed variable in a margin is
of the second kind: it stands for a new observation.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
from pymc.util import UNSET
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_aims.model import support
from pymc_aims.model.rebuilding import random_ancestors, rebuilt, submodel
from pymc_aims.rare.quantiles import from_normal


@dataclass(frozen=True)
class EventModel:
    """A model, and the margins as a vector expression of its free variables.

    Attributes
    ----------
    informed : list of str
        The free variables that follow the posterior. It is empty under the prior.
    standard : list of str
        The free variables that are independent and standard normal.
    values : dict
        The user's variables that these replace, by name, as expressions of them.
    roles : dict
        The Potentials that are to be normalised as a part of the prior, with the role "prior".
    """

    model: pm.Model
    margins: Variable
    informed: list[str]
    standard: list[str]
    values: dict[str, Variable]
    roles: dict[str, str]


def _is_generator(variable: Variable) -> bool:
    return isinstance(variable.type, RandomType)


def _with_new_generators(inputs: Iterable[Variable]) -> list[Variable]:
    """PyTensor would merge two random variables that have the same inputs."""
    return [
        pytensor.shared(np.random.default_rng(0)) if _is_generator(each) else each
        for each in inputs
    ]


def _shape(model: pm.Model, rv: Variable) -> tuple[int, ...]:
    if None not in rv.type.shape:
        return rv.type.shape
    if rv in model.free_RVs:
        return tuple(map(int, model.eval_rv_shapes()[rv.name]))
    return tuple(map(int, model.rvs_to_values[rv].shape.eval(mode="FAST_COMPILE")))


def _extended(
    base: pm.Model, model: pm.Model, margins: Variable, others: Iterable[Variable]
) -> EventModel:
    """Add to `base` a new draw of each of the `model`'s variables that the `margins` need.

    The free variables of `base` are not drawn again. `others` are further random variables and
    prior Potentials of the `model` to add.
    """
    informed, standard, values = [rv.name for rv in base.free_RVs], [], {}
    variables, others = set(model.basic_RVs), list(others)

    def add(rv: Variable, name: str, transform: object) -> None:
        rv.name = name
        base.free_RVs.append(rv)
        base.create_value_var(rv, transform=UNSET, default_transform=transform)
        base.add_named_variable(rv)
        base.set_initval(rv, None)

    def redraw(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if variables.isdisjoint(node.outputs) and not any(map(_is_generator, inputs)):
            return None
        outputs = node.clone_with_new_inputs(_with_new_generators(inputs), strict=False).outputs
        outputs, alone = list(outputs), len(variables.intersection(node.outputs)) == 1
        for k, old in ((k, old) for k, old in enumerate(node.outputs) if old in variables):
            observed = old in model.observed_RVs
            name = f"{old.name} (new draw)" if observed else old.name
            u = pm.Normal.dist(shape=_shape(model, old), dtype="float64")
            plain = alone and not (support.improper(old) or support.unverified(model, old))
            if plain and (value := from_normal(outputs[k], u, set(base.free_RVs))) is not None:
                add(u, f"{old.name} (normal score)", None)
                standard.append(u.name)
                outputs[k] = values[name] = value
            else:
                add(outputs[k], name, UNSET if observed else model.rvs_to_transforms[old])
        return outputs

    margins, *new = rebuilt([margins, *others], redraw, {rv: rv for rv in base.free_RVs})
    roles = {}
    for old, each in zip(others, new, strict=True):
        if old in model.potentials:
            base.potentials.append(potential := each.copy(name=old.name))
            base.add_named_variable(potential)
            roles[old.name] = "prior"
    return EventModel(base, margins, informed, standard, values, roles)


def _constraints(model: pm.Model, names: set[str], roles: Mapping[str, str]) -> list[Variable]:
    """List the terms that change the prior of the named variables without being their ancestors.

    They are the Potentials that count as prior, and the variables whose density may not integrate
    to one, such as ordered ones. Each may bring in further variables, and their constraints.
    """
    terms = [each for each in model.potentials if roles.get(each.name) == "prior"]
    terms += [
        rv
        for rv in model.free_RVs
        if support.unverified(model, rv)
        and not any(map(support.improper, [rv, *support.parents(model, rv)]))
    ]
    reads = {each: random_ancestors(model, [each]) for each in terms}
    found: list[Variable] = []
    while more := [each for each in terms if each not in found and reads[each] & names]:
        found, names = found + more, names.union(*(reads[each] for each in more))
    return found


def under_prior(model: pm.Model, margins: Variable, roles: Mapping[str, str]) -> EventModel:
    """Return the part of the prior that the `margins` depend on.

    `roles` says which Potentials belong to the prior. The others are left out.
    """
    constraints = _constraints(model, random_ancestors(model, [margins]), roles)
    return _extended(submodel(model, ()), model, margins, constraints)


def under_posterior(model: pm.Model, margins: Variable, fitted: Collection[str]) -> EventModel:
    """Return the posterior, with the other variables that the `margins` depend on.

    `fitted` names the free variables that have posterior draws. One on which no data depend follows
    its own distribution given its parents, so that is used in place of its draws.
    """
    observed = set(model.observed_RVs)
    kept = [
        rv
        for rv in map(model.__getitem__, fitted)
        if support.unverified(model, rv)
        or support.improper(rv)
        or any(rv.owner is other.owner for other in observed)
        or not observed.isdisjoint(ancestors([rv]))
    ]
    terms = [*kept, *model.observed_RVs, *model.potentials]
    names = random_ancestors(model, terms) | {each.name for each in model.potentials}
    if names.isdisjoint(random_ancestors(model, [margins]).intersection(fitted)):
        names = set()  # the data say nothing about the event
    return _extended(submodel(model, names), model, margins, ())
