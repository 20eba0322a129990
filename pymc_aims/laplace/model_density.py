"""Some of a model's terms, as a `Latent` density of some of its variables.

The graph is cut twice. What depends on the globals alone is computed once for each of their values.
And the predictors become inputs of their own, by which the rest is differentiated.
"""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from math import prod

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

from pymc_aims.graph import values as batch
from pymc_aims.graph.recording import SHAPES, has_guarded_nodes
from pymc_aims.graph.rewriting import compiling
from pymc_aims.graph.staged import Staged
from pymc_aims.laplace.affine import kinds, uses
from pymc_aims.laplace.latent import Given, UnsuitedError
from pymc_aims.model.graphs import Graphs, total
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.guesses import NotApplicableError, pytensor_may_refuse


def _replaced(
    outputs: Sequence[Variable], new: Mapping[Variable, Variable], checked: bool = True
) -> list[Variable]:
    """One replaced variable may be made from another. Unless `checked`, no check is kept."""
    copies = dict(new)
    for node in toposort(outputs, blockers=new):
        inputs = [copies.get(each, each) for each in node.inputs]
        if not checked and "CheckAndRaise" in kinds(node):
            copies[node.outputs[0]] = inputs[0]
        elif inputs != node.inputs:
            fresh = node.clone_with_new_inputs(inputs, strict=False).outputs
            copies.update(
                (v, own) for v, own in zip(node.outputs, fresh, strict=True) if v not in new
            )
    return [copies.get(each, each) for each in outputs]


def shapes_of(graphs: Graphs, variables: Sequence[Variable], point: Array) -> list[tuple[int, ...]]:
    """At a whole flat vector."""
    shapes: dict[Variable, Sequence[int]] = {each: each.type.shape for each in variables}
    if unknown := [each for each in shapes if None in shapes[each]]:
        found = Staged([graphs.flat], [], [each.shape for each in unknown])([point[:, None]])
        if found is None:
            raise UnsuitedError("the density is undefined in the middle of the prior")
        shapes.update(zip(unknown, (each[:, 0].tolist() for each in found), strict=True))
    return [tuple(shapes[each]) for each in variables]


def _with_known_shapes(graphs: Graphs, terms: list[Variable], point: Array) -> list[Variable]:
    """So that no expression depends on a variable through its shape alone."""
    nodes = [node for node in toposort(terms) if kinds(node)[0] in SHAPES]
    nodes = [node for node in nodes if batch.is_tensor(node.inputs[0])]
    known = {}
    for node, shape in zip(
        nodes, shapes_of(graphs, [n.inputs[0] for n in nodes], point), strict=True
    ):
        value = shape[node.op.i] if hasattr(node.op, "i") else shape
        known[node.outputs[0]] = pt.constant(np.array(value, "int64"))
    return _replaced(terms, known)


def _descendants(outputs: Sequence[Variable], roots: Collection[Variable]) -> set[Variable]:
    found = set(roots)
    for node in toposort(outputs, blockers=roots):
        if found.intersection(node.inputs):
            found.update(node.outputs)
    return found


def _parts(
    values: Array, shapes: Sequence[tuple[int, ...]], inputs: Sequence[Variable]
) -> list[Array]:
    """From rows (n, any), to the values of the `inputs` with the points last."""
    ends = np.cumsum([*map(prod, shapes)])
    parts = zip(np.split(np.ascontiguousarray(values.T), ends[:-1]), shapes, inputs, strict=True)
    return [part.reshape(*shape, -1).astype(v.dtype, copy=False) for part, shape, v in parts]


def _points_last(given: Given) -> list[Array]:
    return [each.transpose(*range(1, each.ndim), 0) for each in given]


class ModelLatent:
    """The sum of the `terms` and a `constant`, as a density of the variables `names`.

    `embedded` makes whole flat vectors of points, whose columns are those that `among` marks.
    `point` is one at which the density is defined.
    """

    def __init__(
        self,
        graphs: Graphs,
        terms: Mapping[str, Variable],
        names: Collection[str],
        among: Array,
        embedded: Callable[[Array], Array],
        point: Array,
        constant: float = 0.0,
    ) -> None:
        if has_guarded_nodes([*terms.values()], graphs.flat):  # the cuts would bypass the guard
            raise UnsuitedError("an `ifelse` guards an index or a check")
        slots = [slot for slot in graphs.layout if slot.name in names]
        self.columns = np.flatnonzero(graphs.layout.mask(names)[among])
        self.shapes, self.resolution = tuple(slot.shape for slot in slots), graphs.layout.resolution
        self._embedded, self._graphs, full = embedded, graphs, embedded(point[None])[0]
        pieces = {graphs.pieces[slot.name]: slot.name for slot in slots}
        terms = dict(zip(terms, _with_known_shapes(graphs, [*terms.values()], full), strict=True))
        predictors = list(dict.fromkeys([*pieces, *(use.predictor for use in uses(terms, pieces))]))
        self._predictor_shapes = [*self.shapes, *shapes_of(graphs, predictors[len(slots) :], full)]
        self._rows = sum(map(prod, self._predictor_shapes))
        local = _descendants([*terms.values()], pieces)
        own = total(term for term in terms.values() if term in local)
        rest = total(term for term in terms.values() if term not in local) + constant
        moving = _descendants([own], [graphs.flat])
        nodes = (node for node in toposort([own], blockers=pieces) if node.outputs[0] in local)
        given = dict.fromkeys(v for n in nodes for v in n.inputs if v in moving and v not in local)
        self._first = self._staged([graphs.flat], [], [rest, *given])
        self._given, self._x = [v.type() for v in given], [v.type() for v in pieces]
        self._u = [each.type() for each in predictors]
        cut = dict(zip(given, self._given, strict=True))
        of_x = cut | dict(zip(pieces, self._x, strict=True))
        self._predictors = _replaced(predictors[len(slots) :], of_x, checked=False)
        (self._logp,) = _replaced([own], of_x)
        (self._outer,) = _replaced([own], cut | dict(zip(predictors, self._u, strict=True)), False)

    def _staged(
        self, inputs: Sequence[Variable], given: Sequence[Variable], outputs: Sequence[Variable]
    ) -> Staged:
        mode = self._graphs.compile_kwargs.get("mode")
        self._graphs.functions.append(function := Staged(inputs, given, outputs, mode))
        return function

    @cached_property
    def _predict(self) -> Staged:
        return self._staged(self._x, self._given, self._predictors)

    @cached_property
    def _evaluate(self) -> Staged:
        return self._staged(self._x, self._given, [self._logp, *self._predictors])

    @cached_property
    def _differentiate(self) -> Staged:
        try:
            with compiling(), pytensor_may_refuse("differentiate the density"):
                warnings.simplefilter("ignore")
                outer = rewrite_pregrad(self._outer)
                grads = pytensor.grad(outer, self._u, disconnected_inputs="ignore")
        except NotApplicableError as error:
            raise UnsuitedError("the model has no gradient in them") from error
        return self._staged(self._u, self._given, grads)

    def given(self, points: Array) -> Given:
        """The first is the sum of the terms that the locals do not enter."""
        found = self._first([np.ascontiguousarray(self._embedded(points).T)])
        if found is None:  # the other functions then fail too
            blanks = (np.zeros([len(points), *[0] * v.ndim], v.dtype) for v in self._given)
            return np.full(len(points), np.nan), *blanks
        return tuple(np.array(np.moveaxis(each, -1, 0)) for each in found)

    def _joined(self, parts: Sequence[Array] | None, n: int) -> Array:
        if parts is None:
            return np.full((n, self._rows), np.nan)
        return np.concatenate([each.reshape(-1, n) for each in parts], dtype=float).T

    def predictors(self, given: Given, x: Array) -> Array:
        found = self._predict(_parts(x, self.shapes, self._x), _points_last(given[1:]))
        return self._joined(None if found is None else [x.T, *found], len(x))

    def logps(self, given: Given, x: Array) -> tuple[Array, Array]:
        found = self._evaluate(_parts(x, self.shapes, self._x), _points_last(given[1:]))
        if found is None:
            return np.full(len(x), np.nan), self._joined(None, len(x))
        return given[0] + found[0], self._joined([x.T, *found[1:]], len(x))

    def grads(self, given: Given, u: Array) -> Array:
        inputs = _parts(u, self._predictor_shapes, self._u)
        return self._joined(self._differentiate(inputs, _points_last(given[1:])), len(u))
