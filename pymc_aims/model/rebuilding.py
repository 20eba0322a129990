"""Build new models from parts of the user's, which is only read."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import pymc as pm
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort


def rebuilt(
    outputs: Sequence[Variable],
    replace: Callable[[Apply, list[Variable]], Sequence[Variable] | None],
    known: Mapping[Variable, Variable] = {},
) -> list[Variable]:
    """Rebuild a graph from its inputs up, and return the new `outputs`.

    `replace` gets each node with its new inputs, and returns the node's new outputs, or None to
    keep its operation. The `known` variables are replaced as given, and their ancestors are not
    visited. A node whose inputs have not changed is shared with the old graph.
    """
    new = dict(known)
    for node in toposort(outputs, blockers=list(known)):
        inputs = [new.get(each, each) for each in node.inputs]
        made = replace(node, inputs)
        if made is None and any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            made = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, each in zip(node.outputs, made or (), strict=False):
            new.setdefault(old, each)
    return [new.get(each, each) for each in outputs]


def submodel(model: pm.Model, names: Collection[str]) -> pm.Model:
    """Return a model of the named random variables and Potentials, which shares their graphs.

    It also has the data and the Deterministics that depend on no other random variable.
    """
    part = pm.Model(model=None, check_bounds=model.check_bounds)
    part.coords.update(model.coords)
    part.dim_lengths.update(model.dim_lengths)
    dropped = {rv for rv in model.basic_RVs if rv.name not in names}

    def add(variables: Iterable[Variable], kind: list[Variable]) -> None:
        for each in variables:
            kind.append(each)
            part.add_named_variable(each, model.named_vars_to_dims.get(each.name))

    add(model.data_vars, part.data_vars)
    add((rv for rv in model.free_RVs if rv.name in names), part.free_RVs)
    add((rv for rv in model.observed_RVs if rv.name in names), part.observed_RVs)
    add((each for each in model.potentials if each.name in names), part.potentials)
    add(
        (v for v in model.deterministics if dropped.isdisjoint(ancestors([v]))), part.deterministics
    )
    for rv in part.basic_RVs:
        transform, value = model.rvs_to_transforms[rv], model.rvs_to_values[rv]
        part.create_value_var(rv, transform=transform, default_transform=None, value_var=value)
    for rv in part.free_RVs:
        part.set_initval(rv, model.rvs_to_initial_values.get(rv))
    return part


def random_ancestors(model: pm.Model, variables: Iterable[Variable]) -> set[str]:
    """Name the model's random variables that are among `variables` or their ancestors."""
    reached = set(ancestors(list(variables)))
    return {rv.name for rv in model.basic_RVs if rv in reached}
