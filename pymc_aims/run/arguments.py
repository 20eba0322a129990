"""Check the entry points' arguments, before any work is done."""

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
from pymc_aims.model.atoms import check_no_point_masses
from pymc_aims.model.support import check_sampleable
from pymc_aims.parallel.executor import AnyExecutor, check_executor
from pymc_aims.parallel.watchdog import Watchdog
from pymc_aims.results.building import Contents
from pymc_aims.run.advancing import Resources
from pymc_aims.utils import checks, compat

MIXING = "Levels end on measured mixing; for more, pass kernel=pm_aims.Adaptive(effort=3)."
# Keywords of other samplers, and what takes their place.
EQUIVALENTS = {
    "correlation_threshold": MIXING,
    "n_steps": MIXING,
    "tune": "AIMS has no tuning draws; for more care, pass kernel=pm_aims.Adaptive(effort=3).",
    "initvals": "AIMS starts from prior draws; `start` takes a whole population in their place.",
    **{
        name: f"Pass kernel=pm_aims.Adaptive({name}=...)." for name in Adaptive.__dataclass_fields__
    },
    **{name: f"Pass kernel=pm_aims.RandomWalk({name}=...)." for name in ("scale", "lengths")},
}


@dataclass(frozen=True)
class Settings:
    """What is to be sampled, and how."""

    draws: int
    kernel: Adaptive | RandomWalk
    schedule: Schedule
    keep_levels: bool
    budget: int | None  # within which all chains together are to finish
    limit: int | None  # at which they are stopped
    runs: int = 1  # of black boxes in each evaluation; the user's `budget` counts those
    roles: Mapping[str, str] = field(default_factory=dict)  # the user's `potentials`

    @property
    def most(self) -> float:
        """Evaluations, by either bound."""
        return min(each for each in (self.budget, self.limit, np.inf) if each is not None)

    def at_cost(self, runs: int) -> "Settings":
        """With the budget in evaluations, of which each takes so many `runs`."""
        if self.budget is None or runs <= 1:
            return self
        return replace(self, budget=self.budget // runs, runs=runs)


def refuse_unknown(keywords: Iterable[str]) -> None:
    for name in keywords:
        cure = EQUIVALENTS.get(name, "See help(pm_aims.sample_aims) for those that it has.")
        raise TypeError(f"sample_aims has no keyword `{name}`. {cure}")


def checked_kernel(kernel: object) -> Adaptive | RandomWalk:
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
    if not (isinstance(threshold, Real) and 0 < float(threshold) < 1):
        raise ValueError(f"`threshold` must lie between 0 and 1, such as 0.5, not {threshold!r}.")
    return float(threshold)


def _betas(betas: ArrayLike | None) -> tuple[float, ...] | None:
    if betas is None:
        return None
    cure = (
        f"`betas` must rise strictly from 0 or above to exactly 1, such as [0.1, 1], not {betas!r}."
    )
    try:
        values = np.array(betas, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(cure) from None
    if values.ndim != 1 or not len(values) or not (np.diff(values) > 0).all():
        raise ValueError(cure)
    if not (values[0] >= 0 and abs(values[-1] - 1) < 1e-12):
        raise ValueError(cure)
    return (*(float(beta) for beta in values[:-1] if beta > 0), 1.0)


def checked_names(argument: str, names: Iterable[str] | None, model: pm.Model) -> list[str]:
    """The named free variables and Deterministics; all of them for None."""
    known = [variable.name for variable in model.free_RVs + model.deterministics]
    names = known if names is None else [names] if isinstance(names, str) else list(names)
    if (unknown := [name for name in names if name not in known]) or not names:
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
            cure = f"Choose from {known}." if known else "It has none, so leave `potentials` out."
            raise ValueError(
                f"`potentials` names {name!r}, which is not a Potential of the model. {cure}"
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


def check_agreement(settings: Settings, model: pm.Model, chains: int) -> None:
    rule, draws = settings.kernel.until, settings.draws
    if rule is None:
        return
    checked_names("var_name", rule.var_name, model)
    if chains < 2:
        raise ValueError("`until` compares chains, so `chains` must be at least 2.")
    if rule.max_draws < draws:
        raise ValueError(f"`max_draws` ({rule.max_draws}) must be at least `draws` ({draws}).")


def _idata_kwargs(options: Mapping[str, Any] | None, model: pm.Model) -> dict[str, Any]:
    """They are used only after sampling, when a mistake would cost the run."""
    options, known = dict(options or {}), inspect.signature(pm.to_inference_data).parameters
    for name in options:
        if name not in known:
            raise TypeError(f"`idata_kwargs` has no {name!r}. Choose from {list(known)[1:]}.")
    for name, rvs in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        allowed, asked = [rv.name for rv in rvs], options.get(name) or []
        if asked is not True and not set(asked) <= set(allowed):
            raise ValueError(f"`idata_kwargs[{name!r}]` must be True, or a list from {allowed}.")
        options[name] = allowed if asked is True else list(asked)
    return {name: value for name, value in options.items() if value or name[:4] != "log_"}


def checked_contents(
    model: pm.Model,
    var_names: Iterable[str] | None,
    idata_kwargs: Mapping[str, Any] | None,
    inference_data: bool,
    convergence_checks: bool,
) -> Contents:
    names, options = (
        checked_names("var_names", var_names, model),
        _idata_kwargs(idata_kwargs, model),
    )
    return Contents(names, options, bool(inference_data), bool(convergence_checks))


def checked_compile_kwargs(
    backend: str | None, options: Mapping[str, Any] | None
) -> dict[str, Any]:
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


def _cores(cores: object) -> int:
    """The default of `pm.sample_smc`, which takes half of the processors to be real cores."""
    return max((os.cpu_count() or 1) // 2, 1) if cores is None else checks.whole("cores", cores)


def checked_resources(
    chains: int,
    cores: object,
    blas_cores: object,
    context: BaseContext,
    executor: AnyExecutor | None,
    watchdog: Watchdog,
) -> Resources:
    """Only a user who names `cores` gets more than one a chain: a solver may write files."""
    check_executor(executor)
    count = min(_cores(None), chains) if cores is None else _cores(cores)
    if multiprocessing.current_process().daemon:
        count = 1  # it may not have children
    # None is one thread for each process, as the draws would otherwise depend on `cores`.
    threads = None if blas_cores in (None, "auto") else checks.whole("blas_cores", blas_cores)
    return Resources(count, threads, context, watchdog, executor)


def process_context(mp_ctx: BaseContext | str | None, mode: object) -> BaseContext:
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
    """A seed for each chain. A chain's seed does not depend on how many chains follow it.

    A generator gives new seeds at every call, so like None it takes those in a checkpoint.
    Their number, too, comes before the default.
    """
    saved = store.seeds if store else []
    chains = len(saved) or max(2, _cores(cores)) if count is None else checks.whole("chains", count)
    fresh = isinstance(random_seed, np.random.Generator | np.random.RandomState | None)
    if fresh and len(saved) == chains:
        return saved
    if isinstance(random_seed, Sequence | np.ndarray) and np.ndim(random_seed) == 1:
        if len(random_seed) != chains:
            raise ValueError(
                f"`random_seed` has {len(random_seed)} seeds for {chains} chains. "
                "Give one for each chain, or a single number."
            )
        return [checks.whole("random_seed", seed, 0) for seed in random_seed]
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31)
    if not isinstance(random_seed, np.random.Generator | np.random.SeedSequence | None):
        random_seed = checks.whole("random_seed", random_seed, 0)
    return np.random.default_rng(random_seed).integers(2**53, size=chains).tolist()


def _budget(budget: object, kernel: Adaptive | RandomWalk) -> int | None:
    if budget is None:
        return None
    whole = checks.whole("budget", budget)
    if isinstance(kernel, RandomWalk) or kernel.until is not None:
        raise ValueError(
            "RandomWalk and `until` cannot tell in advance what they will spend, so they take no "
            "`budget`. Leave them out, or stop them with `max_evaluations`."
        )
    return whole


def _limit(limit: object) -> int | None:
    return None if limit is None else checks.whole("max_evaluations", limit)


def checked_settings(
    draws: object,
    kernel: object,
    threshold: object,
    betas: ArrayLike | None,
    keep_levels: object,
    budget: object,
    limit: object,
) -> Settings:
    count, method = checks.whole("draws", draws), checked_kernel(kernel)
    schedule = Schedule(checked_threshold(threshold), _betas(betas))
    return Settings(
        count, method, schedule, bool(keep_levels), _budget(budget, method), _limit(limit)
    )
