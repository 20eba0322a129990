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
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.identity import DataWatch
from pymc_aims.model.support import check_size
from pymc_aims.run import arguments, messages, wiring
from pymc_aims.run.wording import worded
from pymc_aims.samplers.single_chain import Stepper
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.target.prior_mass import normalise
from pymc_aims.utils import compat
from pymc_aims.utils.arrays import MAX_DENSE, Array


@dataclass_state
class AIMSState(StepMethodState):
    tune: bool


class AIMS(BlockedStep):
    """A step method that anneals at its first step, and then draws from the frozen AIMS kernel.

    Given only some of the variables, it is a block of a compound step. It then anneals with the
    others held where they are, and again a few times during tuning as they move. It gives no
    evidence: `sample_aims` does.

    Parameters
    ----------
    vars : list of variables, optional
        By default, all free variables.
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
    the likelihood has been NaN. Each of those also gives an `AIMSWarning`, once for a chain.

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
        self._stepper: Stepper | None = None
        self._reported: set[object] = set()
        self._derive()

    def _derive(self, moving_data: bool = False) -> None:
        """Derive the target from the model as it stands. Its rewritten graphs are reused."""
        model, self._data = self._model, DataWatch(self._model)
        names = {model.values_to_rvs[value].name for value in self.vars}
        held = {rv.name for rv in model.free_RVs} - names
        self._graphs, context = Graphs(model, False, self._compile_kwargs, held), None
        check_size(self._graphs.layout, names, MAX_DENSE)
        self._conditional = bool(held or moving_data)
        if self._conditional:
            context = self._graphs.layout.point(self._initial_point or model.initial_point(0))
        self._target = ModelTarget(
            self._graphs, normalise, context, gradient=self._settings.gradient is not False
        )
        if held and self._target.random:
            raise ValueError(
                "A Simulator's likelihood is random, and a compound step cannot carry its value "
                f"from block to block. Give AIMS {sorted(held)} too."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Each chain derives its own target."""
        return vars(self) | dict.fromkeys(["_stepper", "_target", "_graphs", "_data"])

    def setup_chain(self, rng: Any, tune: int | None = None, draws: int = 0) -> None:
        """Begin a chain, which anneals and tunes on its own."""
        self.rng, self._stepper = get_random_generator(rng, copy=False), None
        self._reported = set()
        self.tune = tune != 0  # where it is not told, PyMC stops the tuning before the first draw

    set_rng = setup_chain  # PyMC's name for it before 6.5

    def _follow_data(self) -> None:
        """Another step, or a callback, may set a shared variable between two draws."""
        shapes = self._data.shapes
        if not self._data.changed():
            return
        if self._conditional and shapes == self._data.shapes:
            self._target.likelihood.read_data()
            for function in self._graphs.functions:
                function.read_data()
        else:
            self._derive(moving_data=True)
            self._stepper = None

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, float]]]:
        """Take one step from `point`."""
        if self._stepper is None:
            self._derive()
        else:
            self._follow_data()
        target, layout = self._target, self._target.layout
        flat, spent = layout.point(point), 0
        if self._stepper is None:
            target.context[:] = flat
            self._stepper = self._anneal()
        else:
            spent = self._stepper.path.evaluations
            if self._conditional or (flat != target.context).any():
                target.context[:] = flat
                self._stepper.move_to(
                    layout.spread(flat[None], self.rng)[:, target.columns], self.tune
                )
        flat[target.columns], local, overall = self._stepper.draw(self.tune)
        values = layout.unflatten(flat[None])
        point = point | {value.name: values[value.name][0, ...] for value in self.vars}
        target.context[:] = layout.point(point)
        statistics = {
            "beta": 1.0,
            "local_accept_rate": local,
            "global_accept_rate": overall,
            "n_evaluations": self._stepper.path.evaluations - spent,
            "n_symptoms": self._report(self._stepper),
        }
        return point, [statistics | dict.fromkeys(compat.TUNE_STATISTIC, self.tune)]

    def _anneal(self) -> Stepper:
        settings, conditional = self._settings, self._conditional
        kernel = wiring.build_adaptive(settings)
        with threadpool_limits(1):
            return Stepper(
                self._target, kernel, self._schedule, settings.retries, conditional, self.rng
            )

    def _report(self, stepper: Stepper) -> int:
        """Warn once of each failed diagnostic and of NaNs, and return how many there are now.

        A block anneals again during tuning, and may meet NaNs only once other variables move.
        """
        hints = self._target.hints
        texts = {each.kind: worded(each, hints.describe) for each in stepper.diagnostics}
        if new := [text for kind, text in texts.items() if kind not in self._reported]:
            message = messages.doubts(new, messages.cure(self._settings))
            warnings.warn(message, AIMSWarning, stacklevel=3)
            self._reported.update(texts)
        if stepper.nans and "NaN" not in self._reported:
            total = stepper.path.evaluations
            message = messages.nan_likelihood(hints.likelihood, stepper.nans, total)
            warnings.warn(message, AIMSWarning, stacklevel=3)
            self._reported.add("NaN")
        return len(stepper.diagnostics) + bool(stepper.nans)
