"""`AIMS`, the step method for `pm.sample`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from threadpoolctl import threadpool_limits

from pymc_aims.core.schedule import Schedule
from pymc_aims.exceptions import AIMSWarning
from pymc_aims.kernels import Adaptive
from pymc_aims.model.data_digests import DataWatch
from pymc_aims.model.distributions import check_size
from pymc_aims.model.graphs import Graphs
from pymc_aims.run import arguments, assembly, messages
from pymc_aims.run.diagnostic_messages import diagnostic_message
from pymc_aims.samplers.single_chain import SingleChainSampler
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.target.prior_mass import normalise_density
from pymc_aims.utils import compat
from pymc_aims.utils.arrays import MAX_DENSE_DIM, Array


@dataclass_state
class AIMSState(StepMethodState):
    """The part of the step method's state that PyMC saves and restores."""

    tune: bool


class AIMS(BlockedStep):
    """A step method that anneals at its first step, and then draws with the proposal it fitted.

    If it is given only some of the variables, it is one block of a compound step. It then anneals
    with the other variables held at their current values, and anneals again a few times during
    tuning as they move. It does not estimate the evidence; use `sample_aims` for that.

    Parameters
    ----------
    vars : list of variables, optional
        The variables to sample. By default, all free variables.
    kernel : Adaptive, optional
        The settings of the annealing.
    threshold : float
        The share of the effective sample size that each step in β keeps.
    model, initial_point, compile_kwargs, rng, blocked
        As for PyMC's own step methods.

    Notes
    -----
    `sample_stats` gains `beta`, `local_accept_rate`, `global_accept_rate` and `n_evaluations` for
    each draw, and `n_symptoms`, which is positive if an annealing failed a diagnostic, or if
    the likelihood has been NaN. Each such problem also gives one `AIMSWarning` in each chain.

    A candidate is first accepted or rejected *locally*, against a point of the annealed sample, and
    then *globally*, against the chain's state. Both rates are shares of all candidates.

    Examples
    --------
    >>> idata = pm.sample(step=pm_aims.AIMS())
    >>> idata = pm.sample(step=pm_aims.AIMS([frequency]))  # NUTS takes the other variables
    """

    name = "aims"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        name: (np.float64, [])
        for name in (
            "beta",
            "local_accept_rate",
            "global_accept_rate",
            "n_evaluations",
            "n_symptoms",
        )
    } | compat.TUNE_STATISTIC
    _state_class = AIMSState

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        kernel: Adaptive | None = None,
        threshold: float = 0.5,
        model: pm.Model | None = None,
        initial_point: Mapping[str, Array] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        settings = arguments.checked_kernel(kernel)
        if not isinstance(settings, Adaptive) or settings.until is not None or settings.relabel:
            raise TypeError(
                "The step method's `kernel` must be a pm_aims.Adaptive without `until` or "
                "`relabel`. Use pm_aims.sample_aims for RandomWalk and for those."
            )
        self._settings, self._schedule = settings, Schedule(arguments.checked_threshold(threshold))
        self._model = arguments.checked_model(model)
        self._compile_kwargs, self._initial_point = dict(compile_kwargs or {}), initial_point
        chosen = self._model.value_vars if vars is None else vars
        self.vars = get_value_vars_from_user_vars(chosen, self._model)
        self.rng, self.tune = get_random_generator(rng), True
        # The sampler that makes the draws. While it is None, the next step anneals first.
        self._stepper: SingleChainSampler | None = None
        # The kinds of diagnostic that this chain has warned of, and "NaN" after a NaN warning.
        self._reported: set[object] = set()
        self._build_target()

    def _build_target(self, moving_data: bool = False) -> None:
        """Build the target from the current model. `Graphs` caches the log densities.

        The target is conditional if other step methods own some variables, or if `moving_data` says
        that the data change between draws. In every case, `step` keeps the current values of all
        the variables in the flat vector `target.context`, and so can tell if the point was moved.
        """
        model, self._data_watch = self._model, DataWatch(self._model)
        names = {model.values_to_rvs[value].name for value in self.vars}
        held = {rv.name for rv in model.free_RVs} - names
        # The second argument, `own_scale`, is False because PyMC passes unconstrained points.
        self._graphs = Graphs(model, False, self._compile_kwargs, held)
        check_size(self._graphs.layout, names, MAX_DENSE_DIM)
        self._conditional = bool(held or moving_data)
        context = None
        if self._conditional:
            context = self._graphs.layout.point(self._initial_point or model.initial_point(0))
        self._target = ModelTarget(
            self._graphs, normalise_density, context, gradient=self._settings.gradient is not False
        )
        if held and self._target.random:
            raise ValueError(
                "A Simulator's likelihood is random, and a compound step cannot carry its value "
                f"from block to block. Give AIMS {sorted(held)} too."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the step without its target and sampler, which each chain builds for itself."""
        return vars(self) | dict.fromkeys(["_stepper", "_target", "_graphs", "_data_watch"])

    def setup_chain(self, rng: Any, tune: int | None = None, draws: int = 0) -> None:
        """Begin a chain, which anneals and tunes on its own."""
        self.rng, self._stepper = get_random_generator(rng, copy=False), None
        self._reported = set()
        # If `tune` is None, the chain tunes until PyMC stops it, before the first kept draw.
        self.tune = tune != 0

    set_rng = setup_chain  # PyMC calls the method by this name before version 6.5.

    def _follow_data(self) -> None:
        """Update the target if another step or a callback has changed a shared variable.

        If the target is conditional and the shapes are unchanged, it only reads the new values. In
        any other case it is rebuilt as a conditional target, and the chain anneals again.
        """
        old_shapes = self._data_watch.shapes  # `changed()` updates the shapes.
        if not self._data_watch.changed():
            return
        if self._conditional and old_shapes == self._data_watch.shapes:
            self._target.likelihood.read_data()
            for function in self._graphs.functions:
                function.read_data()
        else:
            self._build_target(moving_data=True)
            self._stepper = None

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, float]]]:
        """Take one step from `point`."""
        if self._stepper is None:
            self._build_target()
        else:
            self._follow_data()
        target, layout = self._target, self._target.layout
        flat = layout.point(point)
        evaluations_before = 0
        if self._stepper is None:
            target.context[:] = flat
            self._stepper = self._anneal()
        else:
            evaluations_before = self._stepper.path.evaluations
            if self._conditional or (flat != target.context).any():
                # The target or the point may have changed since the last draw. The sampler treats
                # integers as reals, so `dequantise` adds uniform noise to them.
                target.context[:] = flat
                self._stepper.move_to(
                    layout.dequantise(flat[None], self.rng)[:, target.columns], self.tune
                )
        flat[target.columns], local_rate, global_rate = self._stepper.draw(self.tune)
        values = layout.unflatten(flat[None])
        point = point | {value.name: values[value.name][0, ...] for value in self.vars}
        target.context[:] = layout.point(point)
        statistics = {
            "beta": 1.0,
            "local_accept_rate": local_rate,
            "global_accept_rate": global_rate,
            "n_evaluations": self._stepper.path.evaluations - evaluations_before,
            "n_symptoms": self._report(self._stepper),
        }
        return point, [statistics | dict.fromkeys(compat.TUNE_STATISTIC, self.tune)]

    def _anneal(self) -> SingleChainSampler:
        """Anneal to the current target, and return the sampler that makes the draws."""
        settings, conditional = self._settings, self._conditional
        kernel = assembly.build_adaptive_kernel(settings)
        with threadpool_limits(1):
            return SingleChainSampler(
                self._target, kernel, self._schedule, settings.retries, conditional, self.rng
            )

    def _report(self, stepper: SingleChainSampler) -> int:
        """Warn once about each failed diagnostic and about NaNs, and return the number of problems.

        This runs at every step, because a block anneals again during tuning, and may meet NaNs only
        after the other variables have moved.
        """
        hints = self._target.hints
        texts = {
            each.kind: diagnostic_message(each, hints.describe) for each in stepper.diagnostics
        }
        if new := [text for kind, text in texts.items() if kind not in self._reported]:
            message = messages.failed_checks_warning(new, messages.general_advice(self._settings))
            warnings.warn(message, AIMSWarning, stacklevel=3)
            self._reported.update(texts)
        if stepper.nans and "NaN" not in self._reported:
            total = stepper.path.evaluations
            message = messages.nan_likelihood(hints.likelihood, stepper.nans, total)
            warnings.warn(message, AIMSWarning, stacklevel=3)
            self._reported.add("NaN")
        return len(stepper.diagnostics) + bool(stepper.nans)
