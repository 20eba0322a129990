"""Hold the target that a call samples, and convert its points back to the model's variables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_aims.audit.values import NamedDraws
from pymc_aims.checkpoint.file import as_json
from pymc_aims.checkpoint.records import encode_settings, name_of
from pymc_aims.checkpoint.storage import Header
from pymc_aims.checkpoint.stored_names import SETTINGS
from pymc_aims.core.anneal import Plan
from pymc_aims.core.domain import Domain
from pymc_aims.core.state import Chain
from pymc_aims.kernels import Adaptive
from pymc_aims.model.data_digests import data_digests, digest
from pymc_aims.model.postprocessing import Postprocessor
from pymc_aims.modes.multistart import MULTISTART_GRADIENT_DIM
from pymc_aims.reduction.reduced_model import ReducedModel
from pymc_aims.results.building import ResultContents, latest_points
from pymc_aims.run.arguments import Settings
from pymc_aims.symmetry.relabelling import common_domain
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.target.prior import with_cache
from pymc_aims.target.prior_mass import normalise_density
from pymc_aims.utils.arrays import Array


def _runs_per_evaluation(target: ModelTarget) -> int:
    """Return the runs of black boxes in the most expensive evaluation that may be made.

    That is either a likelihood or its gradient, which is counted if the search for modes uses it.
    """
    likelihood = target.likelihood
    methods = ["values"]
    if likelihood.black_box and target.dim >= MULTISTART_GRADIENT_DIM and target.has_gradient():
        methods.append("gradients")
    return max(likelihood.function_for(method).runs() for method in methods)


@dataclass(frozen=True)
class Problem:
    """What all the chains of a call share.

    `reduction` is the model with its shortcuts applied, `target` is the prior and the likelihood
    that remain to be sampled, and `postprocessor` computes the variables that `contents` asks for.
    """

    settings: Settings
    contents: ResultContents
    reduction: ReducedModel
    target: ModelTarget
    postprocessor: Postprocessor

    @classmethod
    def of(cls, reduction: ReducedModel, settings: Settings, contents: ResultContents) -> "Problem":
        """Build the target and the postprocessor, and convert the budget to evaluations."""
        rule = settings.kernel.until
        names = [*contents.var_names, *([rule.var_name] if rule else [])]
        postprocessor = Postprocessor(
            reduction.original, names, contents.transformed, contents.observed
        )
        # Gradients are allowed unless the user has passed `Adaptive(gradient=False)`.
        gradient = getattr(settings.kernel, "gradient", None) is not False
        target = ModelTarget(
            reduction.graphs,
            with_cache(normalise_density),  # This handles priors that have no forward sampler.
            None,  # `context` would give the values of variables held fixed, but there are none.
            postprocessor.auxiliary_outputs,
            gradient,
            reduction.shortcuts.compiling,
        )
        if settings.budget is not None:
            settings = settings.with_runs_per_evaluation(_runs_per_evaluation(target))
        return cls(settings, contents, reduction, target, postprocessor)

    def identity(self, plans: Sequence[Plan]) -> Header:
        """Return the description of the model and settings that a checkpoint must match.

        The keys are stored in checkpoints, and so must not change. "by_products" lists the names
        of the auxiliary outputs.
        """
        settings = self.settings
        graphs = self.reduction.original
        first_plan = plans[0]
        starts = (
            None
            if first_plan.initial_points is None
            else [digest(each.initial_points) for each in plans]
        )
        stored_settings = {
            "kernel": name_of(settings.kernel, SETTINGS),
            **encode_settings(settings.kernel),
            **encode_settings(settings.schedule),
            "draws": settings.draws,
            "chains": len(plans),
            "keep_levels": settings.keep_levels,
            "start": starts
            if first_plan.earlier_draws is None
            else digest(first_plan.earlier_draws),
        }
        identity = {
            "settings": stored_settings,
            "variables": [[slot.value_name, slot.shape, slot.dtype] for slot in graphs.layout],
            "terms": sorted(graphs.terms),
            "prior_potentials": sorted(graphs.prior_potentials),
            "summed": self.reduction.names,
            "shortcuts": encode_settings(self.reduction.shortcuts),
            "data": data_digests(graphs.model),
            "prior_log_mass": self.target.prior.log_mass,
            "by_products": list(self.target.likelihood.auxiliary_outputs),
        }
        return as_json(identity)

    def order(self, chains: Sequence[Chain]) -> Domain | None:
        """Return the fundamental domain into which `relabel=True` maps all chains' draws.

        The domain holds one of the posterior's symmetric copies, such as one order of a mixture's
        components. Return None if the user has not asked for relabelling.
        """
        kernel = self.settings.kernel
        if not (isinstance(kernel, Adaptive) and kernel.relabel):
            return None
        return common_domain(
            chains, [*map(latest_points, chains)], self.reduction.finder, self.target
        )

    def sample(
        self, chain: Chain, x: Array, order: Domain | None, outputs: Array | None
    ) -> NamedDraws:
        """Return the model's variables at a chain's points `x`, of shape (n, dim).

        Variables that were summed out are drawn with the chain's seed. `order` is the result of
        `Problem.order`, and `outputs` are the likelihood's auxiliary outputs at `x`, if it has any.
        """
        rng = np.random.default_rng(chain.seed)
        full = self.reduction.restored(chain, x, order, rng)
        return NamedDraws(full, self.postprocessor(full, rng, outputs))
