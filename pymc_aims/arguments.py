"""Check the entry points' arguments, before anything is compiled."""

import inspect
import multiprocessing
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from multiprocessing.context import BaseContext
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.mode import get_mode

from pymc_aims import checks, compat
from pymc_aims.annealing.run import Plan
from pymc_aims.kernels import Adaptive, Agreement, RandomWalk
from pymc_aims.model.support import check_sampleable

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


def refuse_unknown(keywords: Iterable[str]) -> None:
    for name in keywords:
        cure = EQUIVALENTS.get(name, "See help(pm_aims.sample_aims) for those that it has.")
        raise TypeError(f"sample_aims has no keyword `{name}`. {cure}")


def checked_kernel(kernel: Any) -> Adaptive | RandomWalk:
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


def checked_model(model: Any) -> pm.Model:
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
    return model


def checked_threshold(threshold: Any) -> float:
    if not (isinstance(threshold, Real) and 0 < float(threshold) < 1):
        raise ValueError(f"`threshold` must lie between 0 and 1, such as 0.5, not {threshold!r}.")
    return float(threshold)


def checked_betas(betas: Any) -> tuple[float, ...] | None:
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


def checked_names(argument: str, names: Any, model: pm.Model) -> list[str]:
    """The named free variables and Deterministics; all of them for None."""
    known = [variable.name for variable in model.free_RVs + model.deterministics]
    names = known if names is None else [names] if isinstance(names, str) else list(names)
    if (unknown := [name for name in names if name not in known]) or not names:
        raise ValueError(
            f"`{argument}` must name free variables or Deterministics, not {unknown}. "
            f"Choose from {known}."
        )
    return names


def check_agreement(rule: Agreement | None, model: pm.Model, chains: int, draws: int) -> None:
    if rule is None:
        return
    checked_names("var_name", rule.var_name, model)
    if chains < 2:
        raise ValueError("`until` compares chains, so `chains` must be at least 2.")
    if rule.max_draws < draws:
        raise ValueError(f"`max_draws` ({rule.max_draws}) must be at least `draws` ({draws}).")


def checked_idata_kwargs(options: Mapping[str, Any] | None, model: pm.Model) -> dict[str, Any]:
    """They are used only after sampling, when a mistake would cost the run."""
    options, known = dict(options or {}), inspect.signature(pm.to_inference_data).parameters
    for name in options:
        if name not in known:
            raise TypeError(f"`idata_kwargs` has no {name!r}. Choose from {list(known)[1:]}.")
    for name, rvs in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        allowed, asked = [rv.name for rv in rvs], options.get(name) or []
        if asked is not True and not set(asked) <= set(allowed):
            raise ValueError(f"`idata_kwargs[{name!r}]` must be True, or a list from {allowed}.")
        if not allowed:
            options.pop(name, None)
    return options


def check_affordable(plan: Plan, dim: int) -> None:
    first = plan.kernel.prior_size(dim, plan.draws, 0) if plan.start is None else len(plan.start)
    if first > plan.budget:
        raise ValueError(
            f"`max_evaluations` leaves {plan.budget:,} for each chain, under the {first:,} of its "
            "first level. Raise it, or use fewer `chains` and kernel=pm_aims.Adaptive(effort=0.2)."
        )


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


def chains_and_cores(chains: Any, cores: Any) -> tuple[int, int]:
    """With the defaults of `pm.sample_smc`, which takes half of the processors to be real cores."""
    cores = max((os.cpu_count() or 1) // 2, 1) if cores is None else checks.whole("cores", cores)
    return max(2, cores) if chains is None else checks.whole("chains", chains), cores


def blas_threads(blas_cores: Any, cores: int) -> int:
    """Threads for each process. One by default, as the draws would otherwise depend on `cores`."""
    if blas_cores is None or blas_cores == "auto":
        return 1
    return max(checks.whole("blas_cores", blas_cores) // cores, 1)


def process_context(mp_ctx: Any, mode: Any) -> BaseContext:
    if isinstance(mp_ctx, BaseContext):
        return mp_ctx
    if mp_ctx is None and (sys.platform == "darwin" or "JAX" in repr(get_mode(mode).linker)):
        mp_ctx = "spawn"  # neither Apple's libraries nor JAX survive a fork
    if mp_ctx is not None and mp_ctx not in multiprocessing.get_all_start_methods():
        raise ValueError(
            f"`mp_ctx` must be one of {multiprocessing.get_all_start_methods()}, not {mp_ctx!r}."
        )
    return multiprocessing.get_context(mp_ctx)


def chain_seeds(random_seed: Any, chains: int) -> list[int]:
    """A seed for each chain. A chain's seed does not depend on how many chains follow it."""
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


def checked_budget(max_evaluations: Any, chains: int) -> float:
    """Each chain's share of the evaluations."""
    if max_evaluations is None:
        return np.inf
    if isinstance(max_evaluations, float) and max_evaluations.is_integer():
        max_evaluations = int(max_evaluations)
    return checks.whole("max_evaluations", max_evaluations) // chains
