"""Record a model's log density at a few posterior draws, so that it can be recognised later.

The record holds each term's value, so a comparison can name the variable that differs. No black
box is run for it: a fixed function of the black box's inputs takes the place of its outputs. That
still shows a change to the noise or to a solver's arguments, but not to the solver's own code.
"""

import json
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_aims.graph.batched import Batched, DataError
from pymc_aims.graph.black_boxes import black_boxes, is_black_box
from pymc_aims.model import support
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.identity import value_of
from pymc_aims.model.inference_data import stored
from pymc_aims.model.postprocessing import Describer, Packing
from pymc_aims.model.rebuilding import rebuilt
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.guesses import guess, pytensor_may_refuse

# The draws that are recorded. Three show a change of shape as well as one of level.
RECORDED_DRAWS = 3
# Two log densities are the same within these. The absolute one is too small to move an evidence,
# and the relative one allows for another machine's rounding in a large sum.
ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE = 1e-3, 1e-8


def _without_black_boxes(term: Variable, shape: Sequence[int | None]) -> Variable:
    """Replace each black box's outputs by numbers in (0, 1), which most parameters allow.

    A length that a black box does not declare is taken from the `shape` of the term's data.
    """

    def replace(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not is_black_box(node.op):
            if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
                return None
            with pytensor_may_refuse("apply an Op to inputs of the guessed shapes"):
                return node.clone_with_new_inputs(inputs, strict=False).outputs
        # A loop's inputs include buffers that have not been initialised.
        read = [] if isinstance(node.op, HasInnerGraph) else inputs
        total = sum(each.sum() for each in read if "float" in getattr(each, "dtype", ""))
        value = 0.5 + pt.sin(pt.as_tensor(total, dtype="float64")) / 4
        return [
            filled(each, value) if isinstance(each, pt.TensorVariable) else each
            for each in node.outputs
        ]

    def filled(output: Variable, value: Variable) -> Variable:
        guessed = [*[1] * output.ndim, *shape][len(shape) :]
        lengths = [a or b or 1 for a, b in zip(output.type.shape, guessed, strict=True)]
        return pt.full(lengths, value, dtype=output.dtype)

    return rebuilt([term], replace)[0]


def _is_random(term: Variable) -> bool:
    return any(isinstance(each.type, RandomType) for each in graph_inputs([term]))


@guess(lambda: None, DataError)
def _black_box_term(graphs: Graphs, name: str, x: Array) -> list[float] | None:
    """Evaluate a term without its black boxes, or return None if their shapes cannot be guessed."""
    value = graphs.values.get(graphs.model[name])
    shape = () if value is None else value.type.shape
    if isinstance(value, SharedVariable):
        shape = np.shape(value_of(value))
    term = _without_black_boxes(graphs.terms[name], shape)
    try:
        function = Batched(graphs.flat, {name: term})
    except AssertionError:  # PyTensor's rewrites raise this if a guess contradicts `specify_shape`.
        return None
    values = function.or_nan(x, 1)[:, 0]
    return values.tolist() if np.isfinite(values).all() and not _is_random(term) else None


def _terms(graphs: Graphs, x: Array) -> dict[str, dict[str, list[float]]]:
    """Evaluate each term that is not random at the flat vectors `x`."""
    costly = [name for name, term in graphs.terms.items() if any(black_boxes([term]))]
    plain = {k: v for k, v in graphs.terms.items() if k not in costly and not _is_random(v)}
    values = Batched(graphs.flat, plain).or_nan(x, len(plain)).T.tolist() if plain else []
    replaced = {name: _black_box_term(graphs, name, x) for name in costly}
    return {
        "logp": dict(zip(plain, values, strict=True)),
        "black_box_logp": {name: each for name, each in replaced.items() if each is not None},
    }


def fingerprint(sampled: Graphs, x: Array) -> str:
    """Return the record of the whole flat vectors `x` as JSON, or "" if it cannot be made."""
    model = sampled.model
    own_scale = sampled.transforms != dict(model.rvs_to_transforms)
    graphs = Graphs(model, own_scale, {})  # the sampled graphs may call emulators
    natural = Describer(graphs).natural
    if any(black_boxes(natural.values())):  # a solver gives some variable's bounds
        return ""
    values = graphs.layout.unflatten(x)
    points = {slot.name: values[slot.value_name] for slot in graphs.layout}
    if natural:
        points |= Packing(natural).unpack(Batched(graphs.flat, Packing.outputs(natural))(x))
    # A value on its own scale may have lost digits, so the density is that of the rounded point.
    x = stored(graphs, points)
    usable = np.isfinite(x).all(1)
    record = {
        "own_scale": own_scale,
        "likelihood": [each.name for each in model.observed_RVs + model.potentials],
        "points": {name: each[usable].tolist() for name, each in points.items()},
    }
    return json.dumps(record | _terms(graphs, x[usable])) if usable.any() else ""


def differences(model: pm.Model, text: str) -> list[str]:
    """Describe how the model differs from the one that a `fingerprint` was made of.

    The model may lack free variables on which nothing else depends.
    """
    record = json.loads(text)
    own = [each.name for each in model.observed_RVs + model.potentials]
    theirs = [*record["points"], *record["likelihood"]]
    found = [f"the fitted model had the term {k!r}" for k in record["likelihood"] if k not in own]
    found += [f"the fitted model had no term {k!r}" for k in own if k not in record["likelihood"]]
    found += [f"the fitted model had no {v.name!r}" for v in model.free_RVs if v.name not in theirs]
    found += [
        f"{rv.name!r} was observed" for rv in model.free_RVs if rv.name in record["likelihood"]
    ]
    if found:
        return found
    graphs = Graphs(model, record["own_scale"], {})
    x = stored(graphs, {name: np.array(record["points"][name]) for name in graphs.names})
    single = graphs.layout.resolution > np.finfo(float).eps
    relative = 100 * graphs.layout.resolution if single else RELATIVE_TOLERANCE
    for kind, terms in _terms(graphs, x).items():
        for name in (name for name in terms if name in record[kind]):
            old, new = np.array(record[kind][name]), np.array(terms[name])
            # PyMC's versions disagree on some priors' constants, which a fit measures anyway.
            if name in graphs.names and support.unverified(model, model[name]):
                new = new + np.nan_to_num(old[0] - new[0], posinf=0, neginf=0)
            wrong = ~np.isclose(new, old, relative, ABSOLUTE_TOLERANCE) & ~np.isnan(old)
            if wrong.any():
                found.append(
                    f"the log density of {name!r} at one of the fit's draws is "
                    f"{new[wrong][0]:.6g}, and was {old[wrong][0]:.6g}"
                )
    return found
