"""What a model's structure says about whether, and how, it can be sampled."""

from collections.abc import Collection
from functools import cache, lru_cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.multivariate import CARRV, ICARRV, LKJCorrRV, WishartRV, _LKJCholeskyCovRV
from pymc.distributions.transforms import _default_transform
from pytensor.graph import Op, Variable
from pytensor.graph.traversal import ancestors, applys_between, graph_inputs
from pytensor.tensor import TensorVariable
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pymc_aims.graph.black_boxes import LIBRARIES, is_black_box
from pymc_aims.model.identity import value_of
from pymc_aims.model.layout import Layout

MAX_DIM = 25_000  # the 2000 draws of one chain then take 400 MB, and building a result copies them

IMPROPER = {FlatRV: "Flat", HalfFlatRV: "HalfFlat", ICARRV: "ICAR on a graph with islands"}
# Their densities are not normalised in every PyMC, or need not be those of their draws.
UNVERIFIED = (LKJCorrRV, _LKJCholeskyCovRV, WishartRV, CARRV, ICARRV)


def core_op(rv: Variable) -> Op:
    """The variable's distribution, from inside the wrapper that `pymc.dims` puts around it."""
    return getattr(rv.owner.op, "core_op", rv.owner.op)


def _is_custom_dist(op: Op) -> bool:
    # The CustomDist of `pymc.dims` exists only in PyMC 6, and has no base class of its own.
    return isinstance(op, CustomDistRV | CustomSymbolicDistRV) or "CustomDist" in type(op).__name__


def _is_unverified_op(op: Op) -> bool:
    return isinstance(op, UNVERIFIED) or _is_custom_dist(op)


def check_sampleable(model: pm.Model) -> None:
    """Refuse models whose density is not a fixed function of real and integer variables."""
    for variable in model.observed_RVs + model.potentials:
        roots = [variable, model.rvs_to_values.get(variable, variable)]
        ops = (node.owner.op for node in ancestors(roots) if node.owner)
        if any(isinstance(op, MinibatchOp) for op in ops):
            raise ValueError(
                f"AIMS needs the exact likelihood, but {variable.name!r} uses minibatches. "
                "Give it all of the data, without pm.Minibatch."
            )


def check_size(layout: Layout, names: Collection[str], most: int = MAX_DIM) -> None:
    sizes = {slot.name: slot.size for slot in layout if slot.name in names}
    if (dim := sum(sizes.values())) > most:
        largest = max(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"The model has {dim:,} dimensions ({sizes[largest]:,} in {largest!r}), over AIMS's "
            f"limit of {most:,}. Use NUTS, or give AIMS only the hard variables with "
            "pm.sample(step=pm_aims.AIMS(vars=[...]))."
        )
    if dim == 0:
        raise ValueError("The model's free variables are all empty. Give one a nonzero shape.")


@lru_cache(maxsize=4)
def _is_anchored(rv: Variable) -> bool:
    """Whether an ICAR field's graph is connected, so that its one constraint makes it proper."""
    (adjacency,) = (each for each in graph_inputs(rv.owner.inputs[-3:-2]) if each.ndim >= 2)
    return bool(connected_components(csr_array(np.squeeze(value_of(adjacency))))[0] == 1)


@cache
def _icar_ignores_its_scale() -> bool:
    """Whether PyMC leaves the power of `sigma` out of ICAR's density."""
    pair = pm.ICAR.dist(W=1 - np.eye(2, dtype=int), sigma=(sigma := pt.scalar()))
    return not pytensor.grad(pm.logp(pair, np.zeros(2)), sigma).eval(
        {sigma: 1}, mode="FAST_COMPILE"
    )


def misscaled(model: pm.Model) -> list[str]:
    """The ICAR fields whose density favours large values of their free scale."""
    fields = [rv for rv in model.free_RVs if isinstance(core_op(rv), ICARRV) and parents(model, rv)]
    return [rv.name for rv in fields if _icar_ignores_its_scale()]


def improper(rv: Variable) -> str | None:
    """The name of the variable's distribution if that is improper, or of an improper part of it.

    A part, such as a random walk's `init_dist`, is a distribution that has no name in the model.
    """
    named = [each for each in ancestors(rv.owner.inputs) if each.name]
    parts = (
        each for each in ancestors([rv], named) if each.owner and (each is rv or not each.name)
    )
    loose = (
        each for each in parts if not isinstance(core_op(each), ICARRV) or not _is_anchored(each)
    )
    return next(
        (IMPROPER[k] for each in loose for k in IMPROPER if isinstance(core_op(each), k)), None
    )


def transitions(rv: Variable) -> Variable | None:
    """The matrix of a Markov chain of states. Its density indexes that by the states, unchecked."""
    # The class is matched by name, because it belongs to pymc-extras, which is optional.
    names = [cls.__name__ for cls in type(core_op(rv)).__mro__]
    return rv.owner.inputs[0] if "DiscreteMarkovChainRV" in names else None


def has_default_transform(model: pm.Model, rv: Variable) -> bool:
    """Return whether the variable is known to have a transform that covers its whole support."""
    if (transform := model.rvs_to_transforms[rv]) is None:
        return True
    if not isinstance(rv, TensorVariable):
        return False
    pair = transform, _default_transform(rv.owner.op, rv)
    # An interval's bounds come from a function, which PyMC makes anew for each variable.
    bounds = [getattr(getattr(each, "args_fn", None), "__code__", None) for each in pair]
    return type(pair[0]) is type(pair[1]) and bounds[0] is bounds[1]


def _is_derived(op: Op) -> bool:
    """Return whether PyMC derives a CustomDist's density from distributions that it normalises."""
    if not (isinstance(op, CustomSymbolicDistRV) and op.inline_logprob):
        return False
    parts = [core_op(each) for each in ancestors(op.inner_outputs) if each.owner]
    return not is_black_box(op) and not any(
        _is_unverified_op(part) or isinstance(part, tuple(IMPROPER)) for part in parts
    )


def unverified(model: pm.Model, rv: Variable) -> bool:
    """Return whether the variable's density may be unnormalised, or differ from its draws'."""
    transform = model.rvs_to_transforms[rv]
    if transform is not None and isinstance(rv, TensorVariable):
        default = _default_transform(rv.owner.op, rv)
        if type(transform) is not type(default):
            return True
    return unverified_density(rv)


def unverified_density(rv: Variable) -> bool:
    """Return the same as `unverified`, whatever the variable's transform."""
    if _is_derived(core_op(rv)):
        return False
    own = type(core_op(rv)).__module__.partition(".")[0] in ("pymc", "pytensor", "abc")
    own |= transitions(rv) is not None
    return not own or _is_unverified_op(core_op(rv))


def has_own_code(model: pm.Model) -> bool:
    """Whether deriving the density may call the user's code, which may read anything."""
    transforms = filter(None, model.rvs_to_transforms.values())
    links = [link for each in transforms for link in getattr(each, "transform_list", [each])]
    homes = [getattr(link, "args_fn", link).__module__ for link in links]
    nodes = list(applys_between([], [*model.basic_RVs, *model.potentials]))
    return any(home.partition(".")[0] not in LIBRARIES for home in homes) or any(
        is_black_box(node.op) or _is_custom_dist(node.op) for node in nodes
    )


def entangled(model: pm.Model, rv: Variable, names: Collection[str]) -> bool:
    """Whether it shares its density with a variable outside `names`, and so has no term of its own.

    PyMC gives a joint density to one of its variables, and zero to the others. That happens to the
    missing part of a multivariate observation, and to the children of a marginalised variable.
    """
    if isinstance(core_op(rv), PartialObservedRV) and rv.owner.op.ndim_supp == 0:
        return False
    return any(other.owner is rv.owner and other.name not in names for other in model.basic_RVs)


def parents(model: pm.Model, rv: Variable) -> list[Variable]:
    """The free variables that `rv` depends on, directly or not."""
    above = set(ancestors(rv.owner.inputs))
    return [other for other in model.free_RVs if other in above]


def stages(model: pm.Model, names: Collection[str]) -> list[list[str]]:
    """Group priors so that each comes after those of the discrete variables that it depends on.

    An integer off its support may index out of bounds, so it must be rejected before it is used.
    """
    depths: dict[str, int] = {}
    for rv in (rv for rv in model.free_RVs if rv.name in names):
        indices = [p.name for p in parents(model, rv) if not p.dtype.startswith("float")]
        depths[rv.name] = 1 + max((depths.get(name, -1) for name in indices), default=-1)
    return [[n for n in depths if depths[n] == depth] for depth in sorted(set(depths.values()))]
