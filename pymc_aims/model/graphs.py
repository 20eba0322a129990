"""A model's densities, draws and named variables, as graphs of one flat vector.

The user's model is only read. Its data are copied into the graphs as constants, and its random
generators are replaced by fresh ones.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import toposort_replace
from pytensor.compile import SharedVariable
from pytensor.graph import FunctionGraph, Variable, graph_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_aims.model.batched import Batched
from pymc_aims.model.layout import Layout, Slot

# Transforms under which a variable has a density on its own scale too; not so a simplex.
FULL_RANK = {"log", "log_exp_m1", "logodds", "interval", "circular", "ordered"}


def transform_names(transform: Any) -> list[str]:
    """The names of the links of a transform, which may be a chain or None."""
    if transform is None:
        return []
    return [link.name for link in getattr(transform, "transform_list", [transform])]


def _tensor(variable: Variable) -> Variable:
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def _joined(variables: Sequence[Variable]) -> Variable:
    parts = [_tensor(variable).ravel().astype("float64") for variable in variables]
    return parts[0] if len(parts) == 1 else pt.concatenate(parts)


def _detached(variable: SharedVariable) -> Variable:
    if isinstance(variable.type, RandomType):
        # Of the same class, or a cast would hide it from PyMC, and it would never advance.
        return type(variable)(type=variable.type, value=np.random.default_rng(0), strict=False)
    return variable.type.make_constant(variable.get_value())


class Graphs:
    """Builds and compiles the functions of a model that the sampler needs.

    With `own_scale`, variables are stored as the user wrote them wherever they have a density
    on that scale. Otherwise they are stored on PyMC's unconstrained scale. `held` names those
    that other samplers move.
    """

    def __init__(
        self,
        model: pm.Model,
        own_scale: bool,
        compile_kwargs: Mapping[str, Any],
        held: Collection[str] = (),
    ) -> None:
        self.model, self.compile_kwargs, self.held = model, compile_kwargs, held
        self.values, self.transforms = dict(model.rvs_to_values), dict(model.rvs_to_transforms)
        for rv in model.free_RVs if own_scale else []:
            links = transform_names(self.transforms[rv])
            if links and FULL_RANK.issuperset(links):
                self.values[rv], self.transforms[rv] = rv.type(name=rv.name), None
        self.layout = self._lay_out()
        self.flat = pt.tensor("flat", shape=(self.layout.dim,), dtype="float64")
        self._terms: dict[str, Variable] = {}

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
        replacements = {
            leaf: _detached(leaf)
            for leaf in graph_inputs(variables)
            if isinstance(leaf, SharedVariable)
        }
        for rv, slot in zip(self.model.free_RVs, self.layout, strict=True):
            piece = self.flat[slot.span] if slot.shape else self.flat[slot.start]
            if len(slot.shape) > 1:
                piece = piece.reshape(slot.shape)
            if slot.discrete:
                piece = pt.round(piece, mode="half_to_even")
            value = self.values[rv]
            replacements[value] = value.type.filter_variable(piece.astype(slot.dtype))
        return graph_replace(list(variables), replacements, strict=False)

    def compile(self, variables: Sequence[Variable]) -> Batched:
        """One function that returns expressions of the flat vector, ravelled and joined."""
        return Batched(self.flat, _joined(variables), self.compile_kwargs)

    def _outside(self, rv: Variable) -> Variable | None:
        """Where a stored value is one that its transform excludes, if there are such values."""
        value, declared = self.values[rv], self.model.rvs_to_transforms[rv]
        if "circular" in transform_names(declared):
            return abs(_tensor(value)) > np.pi  # the density repeats: keep one turn
        if declared is self.transforms[rv]:
            return None
        return pt.isnan(_tensor(self.of_values([declared.forward(rv, *rv.owner.inputs)])[0]))

    @property
    def terms(self) -> dict[str, Variable]:
        """Each variable's and each Potential's log density, as a scalar of the flat vector."""
        if not self._terms:
            rvs, potentials = self.model.basic_RVs, self.model.potentials
            factors = transformed_conditional_logp(
                rvs, rvs_to_values=self.values, rvs_to_transforms=self.transforms
            )
            factors += self.of_values(potentials) if potentials else []
            sums = {
                variable.name: _tensor(factor).sum(dtype="float64")
                for variable, factor in zip([*rvs, *potentials], factors, strict=True)
            }
            for rv in self.model.free_RVs:
                if rv.name not in self.held and (outside := self._outside(rv)) is not None:
                    sums[rv.name] = pt.switch(outside.any(), -np.inf, sums[rv.name])
            self._terms = dict(zip(sums, self.of_flat(list(sums.values())), strict=True))
        return self._terms

    def total(self, names: Collection[str]) -> Variable:
        """The sum of the named terms."""
        terms = [term for name, term in self.terms.items() if name in names]
        return sum(terms[1:], terms[0]) if terms else pt.constant(0.0, dtype="float64")

    def draws(self, names: Collection[str]) -> list[Variable]:
        """Stored values: the named variables' drawn afresh, given the others' from the vector.

        A draw that its transform excludes comes out as NaN.
        """
        rvs, stored = self.model.free_RVs, []
        for rv in (rv for rv in rvs if rv.name in names):
            declared = self.model.rvs_to_transforms[rv]
            if declared is None:
                stored.append(rv)
                continue
            forward = _tensor(declared.forward(rv, *rv.owner.inputs))
            own_scale = self.transforms[rv] is None
            stored.append(
                pt.switch(pt.isnan(forward), np.nan, _tensor(rv)) if own_scale else forward
            )
        given = [rv for rv in rvs + self.model.observed_RVs if rv.name not in names]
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
        return self.of_flat(fgraph.outputs[: len(stored)])
