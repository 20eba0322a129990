"""Build new graphs and models from parts of the user's model, without changing that model."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import pymc as pm
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort


def rebuild_graph(
    outputs: Sequence[Variable],
    replace: Callable[[Apply, list[Variable]], Sequence[Variable] | None],
    known: Mapping[Variable, Variable] = {},
) -> list[Variable]:
    """Rebuild a graph from its inputs up, and return the new `outputs`.

    `replace` is called with each node and its new inputs. It returns the node's new outputs, or
    None to keep the node's Op. `known` maps variables to replacements that are fixed in advance,
    and the ancestors of these variables are not visited. A node that keeps its Op and its inputs is
    shared with the old graph.
    """
    replacements = dict(known)
    for node in toposort(outputs, blockers=list(known)):
        inputs = [replacements.get(each, each) for each in node.inputs]
        new_outputs = replace(node, inputs)
        inputs_changed = any(new is not old for new, old in zip(inputs, node.inputs, strict=True))
        if new_outputs is None and inputs_changed:
            new_outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, new in zip(node.outputs, new_outputs or (), strict=False):
            replacements.setdefault(old, new)
    return [replacements.get(each, each) for each in outputs]


def submodel(model: pm.Model, names: Collection[str]) -> pm.Model:
    """Return a model of the named random variables and Potentials, which shares their graphs.

    The new model also has all of the data, and every Deterministic that depends on no omitted
    random variable.
    """
    # With `model=None`, the new model is not nested in a model whose context is open.
    part = pm.Model(model=None, check_bounds=model.check_bounds)
    part.coords.update(model.coords)
    part.dim_lengths.update(model.dim_lengths)
    omitted = {rv for rv in model.basic_RVs if rv.name not in names}

    def add(variables: Iterable[Variable], registry: list[Variable]) -> None:
        for each in variables:
            registry.append(each)
            part.add_named_variable(each, model.named_vars_to_dims.get(each.name))

    add(model.data_vars, part.data_vars)
    add((rv for rv in model.free_RVs if rv.name in names), part.free_RVs)
    add((rv for rv in model.observed_RVs if rv.name in names), part.observed_RVs)
    add((each for each in model.potentials if each.name in names), part.potentials)
    add(
        (v for v in model.deterministics if omitted.isdisjoint(ancestors([v]))), part.deterministics
    )
    for rv in part.basic_RVs:
        transform, value = model.rvs_to_transforms[rv], model.rvs_to_values[rv]
        part.create_value_var(rv, transform=transform, default_transform=None, value_var=value)
    for rv in part.free_RVs:
        part.set_initval(rv, model.rvs_to_initial_values.get(rv))
    return part


def random_ancestors(model: pm.Model, variables: Iterable[Variable]) -> set[str]:
    """Return the names of the model's random variables among `variables` and their ancestors."""
    upstream = set(ancestors(list(variables)))
    return {rv.name for rv in model.basic_RVs if rv in upstream}
