"""Check the arguments of the public functions, before any work is done.

A function named `checked_...` returns its argument in a standard form, or raises a TypeError or a
ValueError that tells the user what to change.
"""

import inspect
import multiprocessing
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from multiprocessing.context import BaseContext
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.compile.mode import get_mode
from pytensor.graph.traversal import ancestors

from pymc_aims.checkpoint.file import Checkpoint
from pymc_aims.core.schedule import Schedule
from pymc_aims.kernels import Adaptive, RandomWalk
from pymc_aims.model.distributions import check_sampleable
from pymc_aims.model.point_masses import check_no_point_masses
from pymc_aims.parallel.dispatcher import AnyExecutor, check_executor
from pymc_aims.parallel.watchdog import Watchdog
from pymc_aims.results.building import ResultContents
from pymc_aims.run.chain_processes import Resources
from pymc_aims.utils import checks, compat

MIXING_ADVICE = (
    "AIMS chooses the number of steps by measuring how well each level has mixed. "
    "For more steps, pass kernel=pm_aims.Adaptive(effort=3)."
)
# What to tell a user who passes a keyword of another sampler, or a setting of a kernel.
KEYWORD_ADVICE = {
    "correlation_threshold": MIXING_ADVICE,
    "n_steps": MIXING_ADVICE,
    "tune": "AIMS has no tuning draws. To work harder, pass kernel=pm_aims.Adaptive(effort=3).",
    "initvals": "AIMS starts from prior draws. To replace them, pass many points as `start`.",
    **{
        name: f"Pass kernel=pm_aims.Adaptive({name}=...)." for name in Adaptive.__dataclass_fields__
    },
    **{name: f"Pass kernel=pm_aims.RandomWalk({name}=...)." for name in ("scale", "lengths")},
}


@dataclass(frozen=True)
class Settings:
    """The checked arguments that say how to sample, and how many evaluations are allowed."""

    draws: int
    kernel: Adaptive | RandomWalk
    schedule: Schedule
    keep_levels: bool
    # The evaluations, of all chains together, within which the call must finish.
    budget: int | None
    # The user's `max_evaluations`: the total at which the chains are stopped.
    limit: int | None
    # The runs of black boxes in one evaluation. The user's `budget` is counted in runs, and
    # `with_runs_per_evaluation` converts it to evaluations.
    runs: int = 1
    # The user's `potentials`: the role, "prior" or "likelihood", of each Potential that it names.
    roles: Mapping[str, str] = field(default_factory=dict)

    @property
    def max_total_evaluations(self) -> float:
        """The smaller of `budget` and `limit`, or infinity if neither is set."""
        return min(each for each in (self.budget, self.limit, np.inf) if each is not None)

    def with_runs_per_evaluation(self, runs: int) -> "Settings":
        """Return the settings with `budget` in evaluations that each take `runs` runs."""
        if self.budget is None or runs <= 1:
            return self
        return replace(self, budget=self.budget // runs, runs=runs)


def refuse_unknown_keywords(keywords: Iterable[str]) -> None:
    """Raise a TypeError with advice if `sample_aims` was given any unknown `keywords`."""
    for name in keywords:
        advice = KEYWORD_ADVICE.get(name, "See help(pm_aims.sample_aims) for its keywords.")
        raise TypeError(f"sample_aims has no keyword `{name}`. {advice}")


def checked_kernel(kernel: object) -> Adaptive | RandomWalk:
    """Return the kernel's settings, which are `Adaptive()` by default."""
    if kernel is None:
        return Adaptive()
    if kernel is Adaptive or kernel is RandomWalk:  # sample_smc takes its kernels as classes
        return kernel()
    if not isinstance(kernel, Adaptive | RandomWalk):
        raise TypeError(
            f"`kernel` must be pm_aims.Adaptive() or pm_aims.RandomWalk(), not {kernel!r}. "
            "Leave it out for Adaptive(), which takes the place of SMC's IMH and MH."
        )
    return kernel


def checked_model(model: pm.Model | None) -> pm.Model:
    """Return the given model or that of the enclosing `with` block, if AIMS can sample it."""
    try:
        model = pm.modelcontext(model)
    except TypeError:
        raise TypeError(
            "There is no model. Call this inside `with model:`, or pass `model=`."
        ) from None
    if not hasattr(model, "free_RVs"):
        raise TypeError(f"`model` must be a pm.Model, not {type(model).__name__}.")
    if not model.free_RVs:
        raise ValueError(
            "`model` has no free variables to sample. Give it one that is not observed."
        )
    check_sampleable(model)
    check_no_point_masses(model)
    return model


def checked_threshold(threshold: object) -> float:
    """Return the paper's γ, which must lie strictly between 0 and 1."""
    if not (isinstance(threshold, Real) and 0 < float(threshold) < 1):
        raise ValueError(f"`threshold` must lie between 0 and 1, such as 0.5, not {threshold!r}.")
    return float(threshold)


def _checked_betas(betas: ArrayLike | None) -> tuple[float, ...] | None:
    """Return a fixed schedule without its leading 0, or None for the adaptive schedule."""
    if betas is None:
        return None
    advice = (
        f"`betas` must rise strictly from 0 or above to exactly 1, such as [0.1, 1], not {betas!r}."
    )
    try:
        values = np.array(betas, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(advice) from None
    if values.ndim != 1 or not len(values) or not (np.diff(values) > 0).all():
        raise ValueError(advice)
    if not (values[0] >= 0 and abs(values[-1] - 1) < 1e-12):
        raise ValueError(advice)
    return (*(float(beta) for beta in values[:-1] if beta > 0), 1.0)


def checked_names(argument: str, names: Iterable[str] | None, model: pm.Model) -> list[str]:
    """Return the names as a list, or those of all free variables and Deterministics for None.

    `argument` is the name of the user's argument, for the error message.
    """
    known = [variable.name for variable in model.free_RVs + model.deterministics]
    if names is None:
        names = known
    names = [names] if isinstance(names, str) else list(names)
    unknown = [name for name in names if name not in known]
    if unknown or not names:
        raise ValueError(
            f"`{argument}` must name free variables or Deterministics, not {unknown}. "
            f"Choose from {known}."
        )
    return names


def checked_roles(potentials: object, model: pm.Model) -> dict[str, str]:
    """Return the declared role of each Potential, by its name."""
    if potentials is None:
        return {}
    known = [potential.name for potential in model.potentials]
    if not isinstance(potentials, Mapping):
        example = {(known or ["order"])[0]: "prior"}
        raise TypeError(
            f"`potentials` must be a dict from names to roles, such as {example}, "
            f"not {potentials!r}."
        )
    for name, role in potentials.items():
        if not isinstance(name, str):
            raise TypeError(f"The keys of `potentials` must be names, as strings, not {name!r}.")
        if name not in known:
            advice = f"Choose from {known}." if known else "It has none, so leave `potentials` out."
            raise ValueError(
                f"`potentials` names {name!r}, which is not a Potential of the model. {advice}"
            )
        if not isinstance(role, str) or role not in ("prior", "likelihood"):
            raise ValueError(
                f'The role of {name!r} in `potentials` must be "prior" or "likelihood", '
                f"not {role!r}."
            )
        inputs = ancestors([model[name]], blockers=model.basic_RVs)
        if role == "prior" and set(model.free_RVs).isdisjoint(inputs):
            raise ValueError(
                f"The Potential {name!r} depends on no free variable, so it cannot be a prior. "
                'Declare it as "likelihood", or remove it from the model.'
            )
    return {name: str(potentials[name]) for name in known if name in potentials}


def check_stopping_rule(settings: Settings, model: pm.Model, chains: int) -> None:
    """Raise if the kernel's stopping rule, `until`, cannot be applied to this call."""
    rule = settings.kernel.until
    draws = settings.draws
    if rule is None:
        return
    checked_names("var_name", rule.var_name, model)
    if chains < 2:
        raise ValueError("`until` compares chains, so `chains` must be at least 2.")
    if rule.max_draws < draws:
        raise ValueError(f"`max_draws` ({rule.max_draws}) must be at least `draws` ({draws}).")


def _checked_idata_kwargs(options: Mapping[str, Any] | None, model: pm.Model) -> dict[str, Any]:
    """Return the options for `pm.to_inference_data`, with True expanded to lists of names.

    The options are used only after sampling, when a mistake in them would waste the whole run.
    """
    options = dict(options or {})
    known = inspect.signature(pm.to_inference_data).parameters
    for name in options:
        if name not in known:
            raise TypeError(f"`idata_kwargs` has no {name!r}. Choose from {list(known)[1:]}.")
    for name, rvs in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        allowed = [rv.name for rv in rvs]
        requested = options.get(name) or []
        if requested is not True and not set(requested) <= set(allowed):
            raise ValueError(f"`idata_kwargs[{name!r}]` must be True, or a list from {allowed}.")
        options[name] = allowed if requested is True else list(requested)
    return {name: value for name, value in options.items() if value or not name.startswith("log_")}


def checked_contents(
    model: pm.Model,
    var_names: Iterable[str] | None,
    idata_kwargs: Mapping[str, Any] | None,
    inference_data: bool,
    convergence_checks: bool,
) -> ResultContents:
    """Return the description of what the result is to contain."""
    names = checked_names("var_names", var_names, model)
    options = _checked_idata_kwargs(idata_kwargs, model)
    return ResultContents(names, options, bool(inference_data), bool(convergence_checks))


def checked_compile_kwargs(
    backend: str | None, options: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Return the keywords for `pytensor.function`, with `backend` converted to their `mode`."""
    options = dict(options or {})
    if backend is not None:
        if "mode" in options:
            raise ValueError("Give either `backend` or `compile_kwargs['mode']`, not both.")
        options["mode"] = compat.mode_of(backend)
    try:
        get_mode(options.get("mode"))
    except Exception as error:
        raise ValueError(
            f"`backend` (or `compile_kwargs['mode']`) {options['mode']!r} is unknown. "
            'Use "numba", "c" or "jax", or leave it out.'
        ) from error
    return options


def _checked_cores(cores: object) -> int:
    """Return `cores`, or by default half of the processors, as `pm.sample_smc` does."""
    return (
        max((os.cpu_count() or 1) // 2, 1) if cores is None else checks.whole_number("cores", cores)
    )


def checked_resources(
    chains: int,
    cores: object,
    blas_cores: object,
    context: BaseContext,
    executor: AnyExecutor | None,
    watchdog: Watchdog,
) -> Resources:
    """Return the processes, threads and executor that the call may use.

    By default there is at most one process for each chain. Further processes would run a chain's
    solver concurrently, which is unsafe if it writes files, so the user must ask for them.
    """
    check_executor(executor)
    count = min(_checked_cores(None), chains) if cores is None else _checked_cores(cores)
    if multiprocessing.current_process().daemon:
        count = 1  # A daemonic process may not start child processes.
    # None means one BLAS thread in each process, so that the draws do not depend on `cores`.
    threads = (
        None if blas_cores in (None, "auto") else checks.whole_number("blas_cores", blas_cores)
    )
    return Resources(count, threads, context, watchdog, executor)


def process_context(mp_ctx: BaseContext | str | None, mode: object) -> BaseContext:
    """Return the multiprocessing context. The default depends on PyTensor's compilation `mode`."""
    if mp_ctx is None or isinstance(mp_ctx, BaseContext):
        return mp_ctx or compat.default_context(mode)
    if mp_ctx not in multiprocessing.get_all_start_methods():
        raise ValueError(
            f"`mp_ctx` must be one of {multiprocessing.get_all_start_methods()}, not {mp_ctx!r}."
        )
    return multiprocessing.get_context(mp_ctx)


def chain_seeds(
    random_seed: Any, count: object, cores: object, store: Checkpoint | None
) -> list[int]:
    """Return a seed for each chain. A chain's seed does not depend on how many chains follow it.

    `count` is the user's `chains`. It defaults to the number of chains in the checkpoint `store`,
    and otherwise to the larger of 2 and `cores`. None and a generator would give new seeds at every
    call, so with those a resumed call takes the checkpoint's seeds.
    """
    saved = store.seeds if store else []
    if count is None:
        chains = len(saved) or max(2, _checked_cores(cores))
    else:
        chains = checks.whole_number("chains", count)
    is_unrepeatable = isinstance(random_seed, np.random.Generator | np.random.RandomState | None)
    if is_unrepeatable and len(saved) == chains:
        return saved
    if isinstance(random_seed, Sequence | np.ndarray) and np.ndim(random_seed) == 1:
        if len(random_seed) != chains:
            raise ValueError(
                f"`random_seed` has {len(random_seed)} seeds for {chains} chains. "
                "Give one for each chain, or a single number."
            )
        return [checks.whole_number("random_seed", seed, 0) for seed in random_seed]
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31)
    if not isinstance(random_seed, np.random.Generator | np.random.SeedSequence | None):
        random_seed = checks.whole_number("random_seed", random_seed, 0)
    return np.random.default_rng(random_seed).integers(2**53, size=chains).tolist()


def _checked_budget(budget: object, kernel: Adaptive | RandomWalk) -> int | None:
    """Return `budget` as an integer, if the kernel is able to keep to a budget."""
    if budget is None:
        return None
    count = checks.whole_number("budget", budget)
    if isinstance(kernel, RandomWalk) or kernel.until is not None:
        raise ValueError(
            "The cost of RandomWalk and `until` cannot be predicted, so they take no "
            "`budget`. Use `max_evaluations` in its place."
        )
    return count


def _checked_limit(limit: object) -> int | None:
    return None if limit is None else checks.whole_number("max_evaluations", limit)


def checked_settings(
    draws: object,
    kernel: object,
    threshold: object,
    betas: ArrayLike | None,
    keep_levels: object,
    budget: object,
    limit: object,
) -> Settings:
    """Return the `Settings` for the user's arguments. `limit` is `max_evaluations`."""
    count = checks.whole_number("draws", draws)
    method = checked_kernel(kernel)
    schedule = Schedule(checked_threshold(threshold), _checked_betas(betas))
    return Settings(
        count,
        method,
        schedule,
        bool(keep_levels),
        _checked_budget(budget, method),
        _checked_limit(limit),
    )
