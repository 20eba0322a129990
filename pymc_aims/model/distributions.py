"""Classify a model's distributions, to decide whether and how the model can be sampled.

AIMS starts from prior draws and estimates the evidence. Unlike NUTS, it must therefore know whether
each prior is proper, whether its density is normalised, and whether its draws follow that density.
"""

from collections.abc import Collection
from functools import cache, lru_cache
from typing import Any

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

from pymc_aims.graph.black_boxes import LIBRARY_PACKAGES, is_black_box
from pymc_aims.model.data_digests import value_of
from pymc_aims.model.layout import Layout

# The largest number of dimensions that is sampled. At this size, a chain with the default 2000
# draws takes 400 MB, and building a result copies them.
MAX_DIM = 25_000

# The distributions that may be improper, with their descriptions. An ICAR prior is improper only if
# its adjacency graph is not connected.
IMPROPER_OPS = {FlatRV: "Flat", HalfFlatRV: "HalfFlat", ICARRV: "ICAR on a graph with islands"}
# The densities of these distributions are not normalised in every supported version of PyMC, or
# need not match their draws.
UNVERIFIED_OPS = (LKJCorrRV, _LKJCholeskyCovRV, WishartRV, CARRV, ICARRV)


def check_sampleable(model: pm.Model) -> None:
    """Raise a ValueError if the likelihood uses minibatches, and so is not a fixed function."""
    for variable in model.observed_RVs + model.potentials:
        outputs = [variable, model.rvs_to_values.get(variable, variable)]
        ops = (each.owner.op for each in ancestors(outputs) if each.owner)
        if any(isinstance(op, MinibatchOp) for op in ops):
            raise ValueError(
                f"AIMS needs the exact likelihood, but {variable.name!r} uses minibatches. "
                "Give it all of the data, without pm.Minibatch."
            )


def check_size(layout: Layout, names: Collection[str], max_dim: int = MAX_DIM) -> None:
    """Raise a ValueError unless the named variables have between 1 and `max_dim` coordinates."""
    sizes = {slot.name: slot.size for slot in layout if slot.name in names}
    dim = sum(sizes.values())
    if dim > max_dim:
        largest = max(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"The model has {dim:,} dimensions ({sizes[largest]:,} in {largest!r}), over AIMS's "
            f"limit of {max_dim:,}. Use NUTS, or give AIMS only the hard variables with "
            "pm.sample(step=pm_aims.AIMS(vars=[...]))."
        )
    if dim == 0:
        raise ValueError("The model's free variables are all empty. Give one a nonzero shape.")


def core_op(rv: Variable) -> Op:
    """Return the Op of the variable's distribution, without the wrapper that `pymc.dims` adds."""
    return getattr(rv.owner.op, "core_op", rv.owner.op)


def transform_steps(transform: Any) -> list[Any]:
    """Return the steps of a chain of transforms, a single transform in a list, or [] for None."""
    if transform is None:
        return []
    return list(getattr(transform, "transform_list", [transform]))


def improper_component(rv: Variable) -> str | None:
    """Return a description of what makes the variable's prior improper, or None if nothing does.

    The cause is the variable's distribution or a component of it, such as a random walk's
    `init_dist`. Components have no names in the model, which distinguishes them from parents.
    """
    named = [each for each in ancestors(rv.owner.inputs) if each.name]
    for component in ancestors([rv], named):
        if component.owner is None or (component.name and component is not rv):
            continue
        op = core_op(component)
        if isinstance(op, ICARRV) and _has_connected_graph(component):
            continue
        for op_class, description in IMPROPER_OPS.items():
            if isinstance(op, op_class):
                return description
    return None


@lru_cache(maxsize=4)
def _has_connected_graph(icar: Variable) -> bool:
    """Return whether an ICAR prior's adjacency graph is connected.

    PyMC's soft zero-sum constraint makes the prior proper only in that case.
    """
    # The last three inputs are `W`, `sigma` and `zero_sum_stdev`.
    (adjacency,) = (each for each in graph_inputs([icar.owner.inputs[-3]]) if each.ndim >= 2)
    n_components, _ = connected_components(csr_array(np.squeeze(value_of(adjacency))))
    return bool(n_components == 1)


def icar_with_wrong_constant(model: pm.Model) -> list[str]:
    """Return the ICAR variables whose density in PyMC wrongly favours large values of `sigma`.

    This happens if `sigma` is a free variable, and PyMC omits it from the normalising constant.
    """
    fields = [
        rv for rv in model.free_RVs if isinstance(core_op(rv), ICARRV) and free_ancestors(model, rv)
    ]
    return [rv.name for rv in fields if _icar_constant_omits_sigma()]


@cache
def _icar_constant_omits_sigma() -> bool:
    """Return whether the installed PyMC leaves `sigma` out of ICAR's normalising constant."""
    sigma = pt.scalar()
    two_nodes = pm.ICAR.dist(W=1 - np.eye(2, dtype=int), sigma=sigma)
    # At zero, the log density can depend on `sigma` only through the normalising constant.
    gradient = pytensor.grad(pm.logp(two_nodes, np.zeros(2)), sigma)
    return not gradient.eval({sigma: 1}, mode="FAST_COMPILE")


def transition_matrix(rv: Variable) -> Variable | None:
    """Return the transition matrix of a `DiscreteMarkovChain`, or None for any other variable."""
    # The class is matched by name, because it belongs to pymc-extras, which is optional.
    class_names = [cls.__name__ for cls in type(core_op(rv)).__mro__]
    return rv.owner.inputs[0] if "DiscreteMarkovChainRV" in class_names else None


def has_default_transform(model: pm.Model, rv: Variable) -> bool:
    """Return whether the variable has no transform, or is known to have its default transform.

    In both cases, the transform excludes no part of the distribution's support.
    """
    transform = model.rvs_to_transforms[rv]
    if transform is None:
        return True
    if not isinstance(rv, TensorVariable):  # The default is not looked up for `pymc.dims`.
        return False
    default = _default_transform(rv.owner.op, rv)
    return type(transform) is type(default) and _bounds_code(transform) is _bounds_code(default)


def _bounds_code(transform: Any) -> object:
    """Return the code of the function that gives an interval transform's bounds, or None.

    PyMC creates that function anew for each variable, so only its code can be compared.
    """
    return getattr(getattr(transform, "args_fn", None), "__code__", None)


def may_be_unnormalised(model: pm.Model, rv: Variable) -> bool:
    """Return whether the variable's density may be unnormalised, or may not match its draws.

    The cause may be its distribution, or a transform of another class than the default, which may
    exclude a part of the support.
    """
    transform = model.rvs_to_transforms[rv]
    if transform is not None and isinstance(rv, TensorVariable):
        default = _default_transform(rv.owner.op, rv)
        if type(transform) is not type(default):
            return True
    return density_may_be_unnormalised(rv)


def density_may_be_unnormalised(rv: Variable) -> bool:
    """Return whether the distribution may be unnormalised, ignoring the variable's transform."""
    op = core_op(rv)
    if _has_derived_density(op):
        return False
    # The classes that PyMC creates at run time report "abc" as their module.
    from_pymc = type(op).__module__.partition(".")[0] in ("pymc", "pytensor", "abc")
    is_known = from_pymc or transition_matrix(rv) is not None
    return not is_known or _is_unverified_op(op)


def _is_custom_dist(op: Op) -> bool:
    # The CustomDist of `pymc.dims` exists only in PyMC 6, and has no base class of its own.
    return isinstance(op, CustomDistRV | CustomSymbolicDistRV) or "CustomDist" in type(op).__name__


def _is_unverified_op(op: Op) -> bool:
    return isinstance(op, UNVERIFIED_OPS) or _is_custom_dist(op)


def _has_derived_density(op: Op) -> bool:
    """Return whether the Op is a CustomDist that is built only from normalised distributions."""
    if not (isinstance(op, CustomSymbolicDistRV) and op.inline_logprob) or is_black_box(op):
        return False
    inner_ops = [core_op(each) for each in ancestors(op.inner_outputs) if each.owner]
    return not any(
        _is_unverified_op(inner) or isinstance(inner, tuple(IMPROPER_OPS)) for inner in inner_ops
    )


def calls_user_code(model: pm.Model) -> bool:
    """Return whether deriving the log density may call the user's code.

    Such code may read state that the graph does not show, so the derived density cannot be cached.
    """
    for transform in model.rvs_to_transforms.values():
        for step in transform_steps(transform):
            # An interval transform may get its bounds from a function of the user's.
            module = getattr(step, "args_fn", step).__module__
            if module.partition(".")[0] not in LIBRARY_PACKAGES:
                return True
    nodes = applys_between([], [*model.basic_RVs, *model.potentials])
    return any(is_black_box(node.op) or _is_custom_dist(node.op) for node in nodes)


def shares_joint_density(model: pm.Model, rv: Variable, names: Collection[str]) -> bool:
    """Return whether `rv` shares a joint density with a variable that is not among `names`.

    PyMC assigns a joint density to one of its variables and zero to the others, so the term of such
    a variable is not its prior. This happens to the missing part of a multivariate observation, and
    to the children of a variable that pymc-extras has marginalised.
    """
    if isinstance(core_op(rv), PartialObservedRV) and rv.owner.op.ndim_supp == 0:
        return False  # The missing and the observed elements have separate densities.
    return any(other.owner is rv.owner and other.name not in names for other in model.basic_RVs)


def free_ancestors(model: pm.Model, rv: Variable) -> list[Variable]:
    """Return the free variables on which `rv` depends, directly or through other variables."""
    upstream = set(ancestors(rv.owner.inputs))
    return [other for other in model.free_RVs if other in upstream]


def evaluation_order(model: pm.Model, names: Collection[str]) -> list[list[str]]:
    """Group the named variables so that each is in a later group than its discrete ancestors.

    An integer outside its support may index out of bounds, so its own prior must reject it before
    the priors that use it are evaluated.
    """
    depths: dict[str, int] = {}
    for rv in model.free_RVs:
        if rv.name in names:
            discrete = [
                p.name for p in free_ancestors(model, rv) if not p.dtype.startswith("float")
            ]
            depths[rv.name] = 1 + max((depths.get(name, -1) for name in discrete), default=-1)
    return [
        [name for name in depths if depths[name] == depth] for depth in sorted(set(depths.values()))
    ]
