"""A model's densities, draws and named variables, as graphs of one flat vector.

The user's model is only read. The graphs share its data, and have random generators of their own.
"""

import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from functools import cache, cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import toposort_replace
from pytensor.compile import SharedVariable
from pytensor.graph import FunctionGraph, Variable, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_aims.graph.batched import Batched, as_tensor
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.rewriting import compiling
from pymc_aims.graph.staged import Staged
from pymc_aims.model import support
from pymc_aims.model.layout import Layout, Slot
from pymc_aims.model.predictors import with_products
from pymc_aims.model.rounding import without_zero_sum_checks
from pymc_aims.utils.caching import Memory

# Transforms under which a variable has a density on its own scale too; not so a simplex.
FULL_RANK = {"log", "log_exp_m1", "logodds", "interval", "circular", "ordered"}
REMEMBERED = 4  # models whose densities stay derived, and whose data therefore stay in memory

_derived = Memory[dict[str, Variable]](REMEMBERED)


@cache
def _flat(dim: int) -> Variable:
    return pt.tensor("flat", shape=(dim,), dtype="float64")


def transform_names(transform: Any) -> list[str]:
    """The names of the links of a transform, which may be a chain or None."""
    if transform is None:
        return []
    return [link.name for link in getattr(transform, "transform_list", [transform])]


@cache
def _piece(dim: int, slot: Slot) -> Variable:
    """The same variable for every graph, so that one can be differentiated by it."""
    piece = _flat(dim)[slot.span] if slot.shape else _flat(dim)[slot.start]
    if len(slot.shape) > 1:
        piece = piece.reshape(slot.shape)
    return (pt.round(piece, mode="half_to_even") if slot.discrete else piece).astype(slot.dtype)


def total(terms: Iterable[Variable]) -> Variable:
    """The sum of scalar terms, of which there may be none."""
    first, *rest = list(terms) or [pt.constant(0.0, dtype="float64")]
    return sum(rest, first)


class Graphs:
    """Builds the functions of a model that the sampler needs.

    With `own_scale`, variables are stored as the user wrote them wherever they have a density
    on that scale. Otherwise they are stored on PyMC's unconstrained scale. `held` names those
    that other samplers move. If black boxes are `costly`, a prior that calls one counts as
    likelihood, whose evaluations are budgeted. `roles` maps the names of Potentials to "prior" or
    "likelihood", and a Potential that it leaves out counts as likelihood.
    """

    def __init__(
        self,
        model: pm.Model,
        own_scale: bool,
        compile_kwargs: Mapping[str, Any],
        held: Collection[str] = (),
        costly: bool = False,
        roles: Mapping[str, str] | None = None,
    ) -> None:
        self.roles = dict(roles or {})
        self.prior_potentials = [
            v.name for v in model.potentials if self.roles.get(v.name) == "prior"
        ]
        self.model, self.compile_kwargs, self.held, self.costly = (
            model,
            compile_kwargs,
            held,
            costly,
        )
        self.values, self.transforms = dict(model.rvs_to_values), dict(model.rvs_to_transforms)
        for rv in model.free_RVs if own_scale else []:
            links = transform_names(self.transforms[rv])
            if links and FULL_RANK.issuperset(links):
                self.values[rv], self.transforms[rv] = rv.type(name=rv.name), None
        self.layout = self._lay_out()
        self.flat = _flat(self.layout.dim)
        self.pieces = {slot.name: _piece(self.layout.dim, slot) for slot in self.layout}
        self.functions: list[Batched | Staged] = []  # all that have been made
        self.summed: tuple[str, ...] = ()  # variables that no factor has any longer
        self.known: Mapping[str, Variable] | None = None  # set if solvers are emulated

    def without(self, name: str, factors: dict[str, Variable]) -> "Graphs":
        """Those of the model with a variable summed out, which has left these `factors`."""
        other = copy(self)
        vars(other).pop("terms", None)
        other.factors, other.summed = factors, (*self.summed, name)
        return other

    def emulated(self, factors: dict[str, Variable], known: Mapping[str, Variable]) -> "Graphs":
        """Those with sockets for the solvers, in these `factors` and `known` named variables."""
        other = copy(self)
        vars(other).pop("terms", None)
        other.factors, other.known, other.expensive = factors, known, self.expensive
        return other

    def expressions(self, named: Mapping[str, Variable]) -> dict[str, Variable]:
        """The model's named variables, as expressions of the flat vector."""
        rest = {name: each for name, each in named.items() if name not in (self.known or {})}
        found = self.of_flat(self.of_values([*rest.values()])) if rest else []
        every = {**(self.known or {}), **dict(zip(rest, found, strict=True))}
        return {name: every[name] for name in named}

    def _lay_out(self) -> Layout:
        values = [self.values[rv] for rv in self.model.free_RVs]
        shapes = {value.name: value.type.shape for value in values}
        if any(None in shape for shape in shapes.values()):
            shapes = self.model.eval_rv_shapes()
        slots, start = [], 0
        for rv, value in zip(self.model.free_RVs, values, strict=True):
            shape = tuple(map(int, shapes[value.name]))
            slots.append(Slot(rv.name, value.name, shape, value.dtype, start))
            start += math.prod(shape)
        return Layout(tuple(slots))

    def of_values(self, variables: Sequence[Variable]) -> list[Variable]:
        """The same expressions, of stored values in place of random variables."""
        return replace_rvs_by_values(
            variables, rvs_to_values=self.values, rvs_to_transforms=self.transforms
        )

    def of_flat(self, variables: Sequence[Variable]) -> list[Variable]:
        """Expressions of stored values, as expressions of the flat vector alone."""
        lengths, replacements = set(self.model.dim_lengths.values()), {}
        for leaf in (v for v in graph_inputs(variables) if isinstance(v, SharedVariable)):
            if isinstance(leaf.type, RandomType):
                # Of the same class, or a cast would hide it from PyMC, and it would never advance.
                fresh = np.random.default_rng(0)
                replacements[leaf] = type(leaf)(type=leaf.type, value=fresh, strict=False)
            elif leaf in lengths:
                replacements[leaf] = leaf.type.make_constant(leaf.get_value())
        for rv in self.model.free_RVs:
            value = self.values[rv]
            replacements[value] = value.type.filter_variable(self.pieces[rv.name])
        return graph_replace(list(variables), replacements, strict=False)

    def function(self, outputs: Mapping[str, Variable], flat: Variable | None = None) -> Batched:
        """One function of the flat vector. Its errors name the output that is at fault."""
        own = self.flat if flat is None else flat
        self.functions.append(function := Batched(own, outputs, self.compile_kwargs))
        return function

    def _outside(self, rv: Variable) -> Variable | None:
        """Where a stored value is one that its transform excludes, if there are such values."""
        value, declared = self.values[rv], self.model.rvs_to_transforms[rv]
        if "circular" in transform_names(declared):
            return abs(as_tensor(value)) > np.pi  # the density repeats: keep one turn
        if declared is self.transforms[rv]:
            return None
        return pt.isnan(as_tensor(self.of_values([declared.forward(rv, *rv.owner.inputs)])[0]))

    @cached_property
    def factors(self) -> dict[str, Variable]:
        """Each variable's and each Potential's elementwise log density, of the flat vector."""
        model = self.model
        parts = [
            *model.basic_RVs,
            *model.potentials,
            *map(model.rvs_to_values.get, model.basic_RVs),
        ]
        parts += [*model.rvs_to_transforms.values(), *self.transforms.values()]
        lengths = [
            int(v.get_value()) for v in model.dim_lengths.values() if hasattr(v, "get_value")
        ]
        key = (self.layout, frozenset(self.held), pytensor.config.floatX, *lengths, *parts)
        return _derived.get(None if support.has_own_code(model) else key, self._derive)

    def lowered(self, variables: list[Variable]) -> list[Variable]:
        """With plain Ops in place of those of `pymc.dims`, so that analyses need know no others."""
        if not any(type(each.type).__name__ == "XTensorType" for each in ancestors(variables)):
            return variables
        blanks = {piece: piece.type() for piece in self.pieces.values()}
        graph = FunctionGraph(
            outputs=graph_replace(variables, blanks, strict=False), copy_inputs=False
        )
        with compiling():
            rewrite_graph(graph, include=["lower_xtensor"], clone=False)
        return graph_replace(graph.outputs, {v: k for k, v in blanks.items()}, strict=False)

    def without_rounding_checks(self, factors: list[Variable]) -> list[Variable]:
        """Return densities of the stored values, without the checks that only rounding can fail."""
        zero_sums = [
            rv
            for rv in self.model.free_RVs
            if transform_names(self.transforms[rv])[:1] == ["zerosum"]
        ]
        return without_zero_sum_checks(factors, [self.values[rv] for rv in zero_sums])

    def _derive(self) -> dict[str, Variable]:
        rvs, potentials = self.model.basic_RVs, self.model.potentials
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There are multiple dependent variables")  # handled
            factors = transformed_conditional_logp(
                rvs, rvs_to_values=self.values, rvs_to_transforms=self.transforms
            )
        factors += self.of_values(potentials) if potentials else []
        named = {v.name: as_tensor(f) for v, f in zip([*rvs, *potentials], factors, strict=True)}
        for rv in self.model.free_RVs:
            if (table := support.transitions(rv)) is not None:
                value, last = self.values[rv], self.of_values([table])[0].shape[-1] - 1
                clipped = value.type.filter_variable(value.clip(0, last).astype(value.dtype))
                within = graph_replace(named[rv.name], {value: clipped})
                named[rv.name] = within + pt.switch(pt.neq(value, clipped), -np.inf, 0.0).sum(-1)
            if rv.name not in self.held and (outside := self._outside(rv)) is not None:
                named[rv.name] = pt.switch(outside.any(), -np.inf, named[rv.name])
        factors = self.lowered(self.of_flat(self.without_rounding_checks([*named.values()])))
        if not any(black_boxes(factors)):  # a Deterministic's call of one must stay the same call
            factors = with_products(factors, self.flat)
        return dict(zip(named, factors, strict=True))

    @cached_property
    def terms(self) -> dict[str, Variable]:
        """The factors, each summed to a scalar."""
        return {name: factor.sum(dtype="float64") for name, factor in self.factors.items()}

    @property
    def names(self) -> list[str]:
        """The variables that are sampled."""
        return [rv.name for rv in self.model.free_RVs if rv.name not in (*self.held, *self.summed)]

    def priors(self) -> list[str]:
        """Return the variables whose own terms are proper priors. See also `prior_potentials`."""
        model, names = self.model, self.names
        apart = [n for n in names if not support.entangled(model, model[n], names)]
        return [n for n in apart if not (support.improper(model[n]) or n in self.expensive)]

    def read_by(self, expressions: Iterable[Variable]) -> list[str]:
        """Return the sampled variables on which expressions of the flat vector depend."""
        inputs = set(ancestors(expressions))
        return [name for name in self.names if self.pieces[name] in inputs]

    @cached_property
    def expensive(self) -> frozenset[str]:
        """The variables that may not be drawn, nor their priors evaluated, outside the budget."""
        return frozenset(n for n in self.names if self.costly and any(black_boxes([self.terms[n]])))

    def draws(self, names: Collection[str]) -> dict[str, Variable]:
        """Stored values: the named variables' drawn afresh, given the others' from the vector.

        A draw that its transform excludes comes out as NaN.
        """
        rvs, stored = self.model.free_RVs, []
        for rv in (rv for rv in rvs if rv.name in names):
            declared = self.model.rvs_to_transforms[rv]
            if declared is None:
                stored.append(rv)
                continue
            forward = as_tensor(declared.forward(rv, *rv.owner.inputs))
            own_scale = self.transforms[rv] is None
            stored.append(
                pt.switch(pt.isnan(forward), np.nan, as_tensor(rv)) if own_scale else forward
            )
        given = [rv for rv in rvs + self.model.observed_RVs if rv.name not in names]
        given = [rv for rv in given if rv.name not in self.summed]  # they are drawn on the way
        values = [self.values[rv] for rv in given]
        natural = [
            value if (transform := self.transforms.get(rv)) is None
            else transform.backward(value, *rv.owner.inputs)
            for rv, value in zip(given, values, strict=True)
        ]  # fmt: skip
        # Edit a copy in place, so that a variable is drawn once however many others depend on it.
        fgraph = FunctionGraph(outputs=[*stored, *given, *natural], clone=True, copy_inputs=False)
        copies = fgraph.outputs[len(stored) :]
        pairs = [
            (rv, rv.type.filter_variable(value.astype(rv.dtype)))
            for rv, value in zip(copies[: len(given)], copies[len(given) :], strict=True)
        ]
        toposort_replace(fgraph, pairs, reverse=True)
        drawn = [rv.name for rv in rvs if rv.name in names]
        return dict(zip(drawn, self.of_flat(fgraph.outputs[: len(stored)]), strict=True))
