"""Turn a model and a user's settings into the parts that the method runs on."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_aims.annealing.adaptive.kernel import AdaptiveKernel
from pymc_aims.annealing.normalising import normalise
from pymc_aims.annealing.random_walk import RandomWalkKernel
from pymc_aims.annealing.run import Kernel
from pymc_aims.arrays import Array
from pymc_aims.kernels import Adaptive, RandomWalk, Scale, levels_of
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.layout import Layout
from pymc_aims.model.names import to_own_scale
from pymc_aims.model.target import ModelTarget


def build_target(
    graphs: Graphs, names: Collection[str], context: Array | None = None
) -> ModelTarget:
    return ModelTarget(graphs, names, normalise, context)


def _flat_scale(scale: Scale, layout: Layout) -> Array:
    if not isinstance(scale, Mapping):
        return np.full(layout.dim, float(scale))
    if set(scale) != (names := {slot.name for slot in layout}):
        raise ValueError(f"`scale` must name each of {sorted(names)}, not {sorted(scale)}.")
    flat = np.empty(layout.dim)
    for slot in layout:
        try:
            flat[slot.span] = np.broadcast_to(scale[slot.name], slot.shape).ravel()
        except ValueError:
            raise ValueError(
                f"`scale` for {slot.name!r} must be a number, or have the shape {slot.shape}."
            ) from None
    return flat


def build_adaptive(settings: Adaptive) -> AdaptiveKernel:
    return AdaptiveKernel(settings.effort, settings.starts, settings.gradient)


def build_kernel(settings: Adaptive | RandomWalk, layout: Layout) -> Kernel:
    if isinstance(settings, Adaptive):
        return build_adaptive(settings)
    levels = () if settings.scale is None else levels_of(settings.scale)
    scales = np.array([_flat_scale(scale, layout) for scale in levels]) if levels else None
    return RandomWalkKernel(scales, tuple(settings.lengths or ()))


def _flat_start(start: Any, layout: Layout) -> Array:
    shapes = {slot.value_name: slot.shape for slot in layout}
    cure = "`start` must map " + ", ".join(
        f"{name!r} to an array of shape ({', '.join(['n', *map(str, shape)])})"
        for name, shape in shapes.items()
    )
    if not isinstance(start, Mapping) or not set(shapes) <= set(start):
        raise ValueError(f"{cure}: a population of n points on the transformed scale.")
    given = {name: np.shape(start[name]) for name in shapes}
    size = next(iter(given.values()))[:1]
    if size <= (1,) or any(given[name] != size + shape for name, shape in shapes.items()):
        raise ValueError(f"{cure}, with one n of at least 2, but has the shapes {given}.")
    return layout.flatten(start)


def build_starts(start: Any, seeds: Sequence[int], graphs: Graphs) -> list[Array | None]:
    """Each chain's starting population as flat points, or None for prior draws."""
    if start is None:
        return [None] * len(seeds)
    starts = start if isinstance(start, list | tuple) else [start] * len(seeds)
    if len(starts) != len(seeds):
        raise ValueError(
            f"`start` has {len(starts)} populations for {len(seeds)} chains. "
            "Give one for each chain, or a single dict."
        )
    model: pm.Model = graphs.model
    transformed = Graphs(model, False, graphs.compile_kwargs)
    points = [_flat_start(each, transformed.layout) for each in starts]
    if transformed.layout != graphs.layout:
        convert = to_own_scale(transformed, graphs)
        points = [convert(x) for x in points]
    pairs = zip(points, seeds, strict=True)
    return [graphs.layout.spread(x, np.random.default_rng(seed)) for x, seed in pairs]
