"""Put sockets in place of a problem's solvers, and make the problem that emulators then give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_aims.emulation.coordinates import MAX_RANK, Inputs
from pymc_aims.emulation.design import Design
from pymc_aims.emulation.graph_cutting import Cut, at_black_boxes, at_likelihood
from pymc_aims.emulation.model import EmulatedModel, Outputs
from pymc_aims.emulation.solving import Boxes
from pymc_aims.emulation.spending import CANDIDATES
from pymc_aims.graph.batched import Batched
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model.postprocessing import Packing, Postprocessor
from pymc_aims.reduction.reduced_model import ReducedModel
from pymc_aims.run.problem import Problem
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.target.prior import remembering
from pymc_aims.target.prior_mass import normalise
from pymc_aims.utils.arrays import Array

# A regression's predictions have rounding errors far above those of double precision. With this
# relative error declared, the optimiser takes finite differences that are wide enough for them.
EMULATED_RESOLUTION = 1e-10


@dataclass(frozen=True)
class EmulationProblem:
    """With `whole`, the one box is the `real` problem's whole likelihood."""

    real: Problem
    cut: Cut
    whole: bool

    @classmethod
    def of(cls, real: Problem, whole: bool) -> "EmulationProblem":
        graphs = real.reduction.graphs
        if not whole and (cut := at_black_boxes(graphs, real.postprocessor.forecasts)):
            return cls(real, cut, False)
        return cls(
            real,
            at_likelihood(graphs, [*real.target.prior.terms], real.postprocessor.auxiliary_outputs),
            True,
        )

    @cached_property
    def _readers(self) -> list[tuple[Packing, Batched]]:
        named = [{str(k): v for k, v in enumerate(box.inputs)} for box in self.cut.boxes]
        return [(Packing(each), self.cut.graphs.function(Packing.outputs(each))) for each in named]

    def _unpacked(self, whole: Array) -> list[list[Array]]:
        return [[*packing.unpack(read(whole)).values()] for packing, read in self._readers]

    def inputs(self, whole: Array) -> list[Array]:
        parts = self._unpacked(whole)
        return [np.hstack([v.reshape(len(whole), -1) for v in each], dtype=float) for each in parts]

    def plug(self, functions: Sequence[Outputs]) -> None:
        for emulator_op, function in zip(self.cut.emulator_ops, functions, strict=True):
            emulator_op.function = function

    def draws(self, rng: np.random.Generator) -> Array:
        """Whole flat vectors from the prior."""
        target = self.real.target
        x = target.draw_prior(CANDIDATES, rng)
        whole = target.prior.density.embedded(x[target.log_prior(x) > -np.inf])
        return whole[np.isfinite(np.hstack(self.inputs(whole))).all(1)]

    @cached_property
    def _drawn(self) -> Array:
        return self.draws(np.random.default_rng(0))

    @cached_property
    def priors(self) -> list[list[Inputs]]:
        """A logarithm of the stored values would be a second one."""
        found = [Inputs.of_prior(u) for u in self.inputs(self._drawn)]
        return [each[:1] for each in found] if self.whole else found

    @cached_property
    def boxes(self) -> Boxes:
        shapes = [[v.shape[1:] for v in each] for each in self._unpacked(self._drawn[:1])]
        return Boxes(self.cut.boxes, shapes)

    def _read_by(self, inputs: Sequence[object]) -> list[str]:
        graphs, read = self.cut.graphs, set(ancestors(inputs))
        return [name for name in graphs.names if graphs.pieces[name] in read]

    @cached_property
    def rank(self) -> int:
        """The most directions in which any box's inputs vary."""
        mask = self.cut.graphs.layout.mask
        return max(
            min(*(len(each.log_widths) for each in own), int(mask(self._read_by(box.inputs)).sum()))
            for own, box in zip(self.priors, self.cut.boxes, strict=True)
        )

    @property
    def obstacle(self) -> str | None:
        """The reason why no emulator can be used, if there is one."""
        forecasts = ", ".join(map(repr, self.real.postprocessor.forecasts))
        advice = f" (`var_names` can leave out {forecasts})" if forecasts else ""
        if self.rank > MAX_RANK:
            what = "the likelihood has" if self.whole else "a solver's inputs have"
            return f"{what} over {MAX_RANK} dimensions{advice}"
        outputs = [each for box in self.cut.boxes for each in box.outputs]
        random = any(isinstance(each.type, RandomType) for each in ancestors(outputs))
        if forecasts and (self.whole or random or self._has_uncut_forecast):
            return f"a Deterministic runs a black box that cannot be emulated{advice}"
        return None

    @property
    def _has_uncut_forecast(self) -> bool:
        """Whether a black box is left in a forecast, as one with only constant inputs is."""
        known = self.cut.graphs.known or {}
        return any(
            black_boxes(known[name] for name in self.real.postprocessor.forecasts if name in known)
        )

    def problem(self, design: Design, structure: bool) -> Problem:
        """Something must be plugged in. Integers that a solver reads are not summed out."""
        real, graphs = self.real, self.cut.graphs
        for emulator_op, table in zip(self.cut.emulator_ops, design.tables, strict=True):
            emulator_op.shapes = table.shapes
        if self.whole:
            reduction, postprocessor = (
                replace(real.reduction, graphs=graphs, finder=None),
                real.postprocessor,
            )
        else:
            unsummed = self._read_by([each for box in self.cut.boxes for each in box.inputs])
            shortcuts = replace(real.reduction.shortcuts, unsummed=unsummed)
            reduction = (
                ReducedModel.of(graphs, shortcuts)
                if structure
                else ReducedModel(graphs, graphs, shortcuts)
            )
            contents = real.contents
            postprocessor = Postprocessor(
                graphs, contents.var_names, contents.transformed, contents.observed
            )
        target = ModelTarget(reduction.graphs, remembering(normalise), None, {}, False, False)
        target.resolution = max(target.resolution, EMULATED_RESOLUTION)
        target.hints = replace(target.hints, likelihood=real.target.hints.likelihood)
        return replace(real, reduction=reduction, target=target, postprocessor=postprocessor)

    def emulated_model(self, problem: Problem) -> EmulatedModel:
        return EmulatedModel(
            problem.target,
            problem.reduction.columns,
            self,
            self.priors,
            self.real.target.resolution,
        )
