"""`sample_aims`: check the arguments, wire the parts, run, and build the result."""

import os
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict
from typing import Any

import numpy as np
import pymc as pm
from pymc.progress_bar import default_progress_theme
from rich.theme import Theme

from pymc_aims import arguments, checks, compat, reporting, wiring
from pymc_aims.annealing.run import Plan
from pymc_aims.annealing.schedule import Schedule
from pymc_aims.annealing.state import Chain
from pymc_aims.arrays import Array
from pymc_aims.exceptions import AIMSWarning
from pymc_aims.execution.campaign import Campaign
from pymc_aims.execution.chains import Progress, Resources
from pymc_aims.execution.checkpoint import Checkpoint
from pymc_aims.execution.display import Display
from pymc_aims.execution.workers import Dispatcher, check_executor
from pymc_aims.kernels import Adaptive, RandomWalk
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.identity import data_digests, digest
from pymc_aims.model.names import Namer
from pymc_aims.results.building import Builder, sample_stats


def sample_aims(
    draws: int = 2000,
    kernel: Adaptive | RandomWalk | None = None,
    *,
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    model: pm.Model | None = None,
    random_seed: Any = None,
    chains: int | None = None,
    cores: int | None = None,
    blas_cores: int | str | None = None,
    compute_convergence_checks: bool = True,
    return_inferencedata: bool = True,
    idata_kwargs: Mapping[str, Any] | None = None,
    progressbar: bool = True,
    progressbar_theme: Theme | None = default_progress_theme,
    backend: str | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
    mp_ctx: Any = None,
    threshold: float = 0.5,
    betas: Sequence[float] | Array | None = None,
    var_names: Sequence[str] | None = None,
    keep_levels: bool = False,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_evaluations: int | None = None,
    **kernel_kwargs: Any,
) -> compat.Result:
    """Sample a posterior, and its evidence, by Asymptotically Independent Markov Sampling.

    It takes every keyword of `pm.sample_smc`, with the same meaning.

    Parameters
    ----------
    draws : int
        Posterior draws of each chain.
    kernel : Adaptive or RandomWalk, optional
        `Adaptive()` by default.
    start : dict or list of dict, optional
        A population to take the place of the prior draws: for each value variable (such as
        `sigma_log__`), an array whose first axis runs over points. A list has one for each chain.
    model : pm.Model, optional
        By default, that of the enclosing `with` block.
    random_seed : int, list of int or numpy Generator, optional
        One seed gives the same draws with any `cores` and any `executor`.
    chains : int, optional
        Independent annealing runs. By default the larger of 2 and `cores`.
    cores : int, optional
        Processes; by default half of the processors. Those beyond `chains` help to evaluate a
        slow likelihood.
    blas_cores : int, optional
        BLAS threads, over all processes. By default one for each.
    compute_convergence_checks : bool
        Whether PyMC's R-hat and ESS checks run as well as the sampler's own.
    return_inferencedata : bool
        False returns a `MultiTrace`, with the statistics in its `report`.
    idata_kwargs : dict, optional
        For `pm.to_inference_data`, such as ``{"log_likelihood": True}``.
    progressbar : bool
        Whether to show each chain's level, β and acceptance.
    progressbar_theme : rich.theme.Theme, optional
        Its colours.
    backend : {"numba", "c", "jax"}, optional
        By default Numba, which alone can compile the loop over a batch, or PyTensor's default
        for a model with a Python `Op`.
    compile_kwargs : dict, optional
        For `pytensor.function`.
    mp_ctx : str or multiprocessing context, optional
        How processes are started.
    threshold : float
        The paper's γ: the share of the effective sample size that each step in β keeps.
    betas : list of float, optional
        A fixed schedule in place of that rule. It rises to 1.
    var_names : list of str, optional
        The variables to keep. By default every free variable and Deterministic.
    keep_levels : bool
        Whether to keep every level's sample, in the group `levels`.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers over which each batch of likelihood evaluations is spread.
    checkpoint : path, optional
        A file that the run is saved to as it goes, and that the same call resumes from.
    max_evaluations : int, optional
        A limit on the likelihood evaluations of all chains together, shared equally.

    Returns
    -------
    InferenceData or DataTree
        Whichever `pm.sample` returns. `sample_stats` is over (chain, level), and includes
        `log_marginal_likelihood` with its standard error. A run that `max_evaluations` or Ctrl-C
        stops before β = 1 has the group `tempered` in place of `posterior`.

    Warns
    -----
    AIMSWarning
        If the run may be wrong, or is unfinished. ``sample_stats.attrs["warnings"]`` records it.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x", 0, 3)
    ...     pm.Normal("y", x**2, 0.5, observed=4.0)
    ...     idata = pm_aims.sample_aims()
    >>> pm_aims.log_evidence(idata)
    """
    arguments.refuse_unknown(kernel_kwargs)
    draws, settings = checks.whole("draws", draws), arguments.checked_kernel(kernel)
    schedule = Schedule(arguments.checked_threshold(threshold), arguments.checked_betas(betas))
    chains, cores = arguments.chains_and_cores(chains, cores)
    seeds = arguments.chain_seeds(random_seed, chains)
    budget = arguments.checked_budget(max_evaluations, chains)
    compile_kwargs = arguments.checked_compile_kwargs(backend, compile_kwargs)
    context = arguments.process_context(mp_ctx, compile_kwargs.get("mode"))
    threads = arguments.blas_threads(blas_cores, min(cores, chains))
    check_executor(executor)
    model = arguments.checked_model(model)
    var_names = arguments.checked_names("var_names", var_names, model)
    idata_kwargs = arguments.checked_idata_kwargs(idata_kwargs, model)
    arguments.check_agreement(settings.until, model, chains, draws)

    graphs = Graphs(model, isinstance(settings, RandomWalk), compile_kwargs)
    method = wiring.build_kernel(settings, graphs.layout)
    starts = wiring.build_starts(start, seeds, graphs)
    plans = [Plan(method, schedule, draws, bool(keep_levels), budget, each) for each in starts]
    arguments.check_affordable(plans[0], graphs.layout.dim)
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, _identity(graphs, settings, plans))
        store.open(None if random_seed is None else seeds)

    target = wiring.build_target(graphs, [rv.name for rv in model.free_RVs])
    if start is None and target.prior.problem is not None:
        raise target.prior.problem
    transformed = not return_inferencedata or idata_kwargs.get("include_transformed", False)
    builder = Builder(model, Namer(graphs, var_names, transformed), var_names, idata_kwargs)
    progress = [Progress(number, Chain(seed), {}) for number, seed in enumerate(seeds)]

    began = time.perf_counter()
    with ExitStack() as stack:
        dispatcher = None
        if executor is not None:
            dispatcher = stack.enter_context(closing(Dispatcher(target.likelihood, executor)))
        journal = store is not None or budget < np.inf
        campaign = Campaign(
            target, plans, Resources(cores, threads, context, dispatcher, journal), progress
        )
        if store is not None:
            store.adopt(target, dispatcher)
            campaign.progress = store.saved or progress
            campaign.listeners.append(store.save)
        if progressbar:
            display = stack.enter_context(closing(Display(progressbar_theme)))
            display(campaign.progress)
            campaign.listeners.append(display)
        symptoms, interrupted = _run(campaign, settings, graphs)

    attrs = {
        "sampling_time": time.perf_counter() - began,
        "kernel": repr(settings),
        "threshold": schedule.threshold,
    }
    messages = [reporting.nans(campaign.chains, target.describe_likelihood())]
    if not campaign.finished:
        store = store or Checkpoint.temporary(_identity(graphs, settings, plans), target)
        store.save(campaign.progress)
        path = attrs["checkpoint"] = str(store.path)
        messages.append(
            reporting.stop(campaign.chains, interrupted, None if store.failed else path)
        )
    elif symptoms:
        messages.append(reporting.doubts(symptoms, settings))
    attrs["warnings"] = "\n\n".join(filter(None, messages))
    stats = sample_stats(campaign.chains, target.prior.log_mass_se, attrs)
    result = builder.build(campaign.chains, stats, return_inferencedata, compute_convergence_checks)
    for message in filter(None, messages):
        warnings.warn(message, AIMSWarning, stacklevel=2)
    return result


def _run(
    campaign: Campaign, settings: Adaptive | RandomWalk, graphs: Graphs
) -> tuple[tuple[str, ...], bool]:
    """Run the chains as far as they go. Return their symptoms, and whether Ctrl-C stopped them."""
    unmet: tuple[str, ...] = ()
    try:
        campaign.run(settings.retries if isinstance(settings, Adaptive) else 0)
        if (rule := settings.until) is not None and campaign.finished:
            namer = Namer(graphs, [rule.var_name])
            unmet = campaign.extend(
                rule, lambda x: namer(x, np.random.default_rng(0))[rule.var_name].mean(0)
            )
    except KeyboardInterrupt:
        if not any(chain.statistics for chain in campaign.chains):
            raise
        if not campaign.finished:
            return (), True
        unmet = ("It was interrupted before its last checks.",)
    if not campaign.finished:
        return (), False
    pooled = np.vstack([chain.draws.x for chain in campaign.chains if chain.draws])
    return unmet + campaign.target.prior.symptoms(pooled) + campaign.symptoms(), False


def _identity(
    graphs: Graphs, settings: Adaptive | RandomWalk, plans: Sequence[Plan]
) -> dict[str, Any]:
    """What a checkpoint must have been made with."""
    plan = plans[0]
    return {
        "variables": [[slot.value_name, slot.shape, slot.dtype] for slot in graphs.layout],
        "data": data_digests(graphs.model),
        "settings": {
            "kernel": type(settings).__name__,
            **asdict(settings),
            **asdict(plan.schedule),
            "draws": plan.draws,
            "chains": len(plans),
            "keep_levels": plan.keep_levels,
            "start": None if plan.start is None else [digest(each.start) for each in plans],
        },
    }
