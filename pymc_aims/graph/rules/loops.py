"""Ops that hold a graph or another Op. The batch goes inside, so a loop is run once for it."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise

from pymc_aims.graph import values as batch
from pymc_aims.graph.black_boxes import is_black_box
from pymc_aims.graph.rewriting import rewritten
from pymc_aims.graph.rules.registry import ANY, NUMBERS, rule
from pymc_aims.graph.rules.site import Site
from pymc_aims.graph.tape import Tape
from pymc_aims.graph.values import Function, RaggedError
from pymc_aims.utils.arrays import Array


def _inner(site: Site, varying: Sequence[bool]) -> Tape:
    graph = site.op.fgraph
    graph = graph.unfreeze() if hasattr(graph, "unfreeze") else graph
    inputs, outputs = rewritten(graph.inputs, graph.outputs)
    return site.record(inputs, outputs, [v for v, own in zip(inputs, varying, strict=True) if own])


def _whole(tape: Tape, inputs: Sequence[Array]) -> list[Array]:
    """Run an inner tape. If its shapes differ, raise, so that the outer tape halves the batch."""
    try:
        return tape(*inputs)
    except RaggedError as error:
        raise ValueError(*error.args) from None


@rule(OpFromGraph, dtypes=NUMBERS, generic=True)
def _call(site: Site) -> Function:
    tape = _inner(site, site.varying)

    def call(*inputs: Array) -> Any:
        n = batch.count(inputs)
        return batch.returned([batch.widened(each, n) for each in _whole(tape, inputs)])

    return call


@rule(Blockwise, dtypes=NUMBERS, core_op=ANY, signature=ANY)
def _blockwise(site: Site) -> Function | None:
    """Merge the Op's own batch axes with the axis of the points."""
    op, ndim = site.op, site.op.batch_ndim(site.node)
    core = op._create_dummy_core_node(site.node.inputs)
    inputs: list[Variable] = [each.type() for each in core.inputs]
    varying = [
        varies or not all(each.broadcastable[:ndim])
        for each, varies in zip(site.node.inputs, site.varying, strict=True)
    ]
    outputs = core.clone_with_new_inputs(inputs).outputs
    tape = site.record(inputs, outputs, [v for v, own in zip(inputs, varying, strict=True) if own])

    def of_nothing(values: Sequence[Array], outer: Sequence[int]) -> Any:
        """An empty batch has empty outputs, whose core shapes one element of zeros shows."""
        if is_black_box(op):
            raise ValueError(f"{op} cannot be applied to an empty array")
        single = call(*(np.zeros((*[1] * ndim, *v.shape[ndim:-1], 1), v.dtype) for v in values))
        outputs = single if len(site.node.outputs) > 1 else [single]
        shapes = [(*outer[:-1], *each.shape[ndim:-1], outer[-1]) for each in outputs]
        return batch.returned([np.empty(s, v.dtype) for s, v in zip(shapes, outputs, strict=True)])

    def call(*values: Array) -> Any:
        outer = (*np.broadcast_shapes(*(v.shape[:ndim] for v in values)), batch.count(values))
        if 0 in outer:
            return of_nothing(values, outer)
        merged = []
        for value, own in zip(values, varying, strict=True):
            shape = value.shape[ndim:-1]
            value = value.transpose(*range(ndim, value.ndim - 1), *range(ndim), -1)
            if own:
                value = np.ascontiguousarray(np.broadcast_to(value, (*shape, *outer)))
            merged.append(value.reshape(*shape, math.prod(outer) if own else 1))
        results = []
        for value in _whole(tape, merged):
            k, value = value.ndim - 1, batch.widened(value, math.prod(outer))
            value = value.reshape(*value.shape[:-1], *outer)
            results.append(value.transpose(*range(k, k + ndim), *range(k), -1))
        return batch.returned(results)

    return call if all(map(batch.is_tensor, inputs)) else None


class _Scan:
    """PyTensor's `Scan`: each trace is a ring of states, which begins with the initial ones."""

    def __init__(self, site: Site) -> None:
        self.info = info = site.op.info
        self.taps = [[tap - min(taps) for tap in taps] for taps in info.tap_array]
        self.leads = [-min(taps) for taps in info.tap_array]  # the initial states of each trace
        # Where a step writes each trace. The first few traces, of gradients, have several places.
        several = info.mit_mot_out_slices
        self.writes = [
            [lead + tap for tap in (several[k] if k < len(several) else [0])]
            for k, lead in enumerate(self.leads)
        ]
        self.counts = (info.n_seqs, len(self.taps), info.n_untraced_sit_sot, info.n_nit_sot)
        self.varies, self.maps = any(site.varying), site.node.outputs[len(self.taps) :]
        sequences, _, carried, _, fixed = self._grouped(site.varying[1:])
        states = [self.varies] * (sum(map(len, self.taps)) + len(carried))
        self.body = _inner(site, [*sequences, *states, *fixed])

    def _grouped(self, inputs: Sequence[Any]) -> list[list[Any]]:
        """The sequences, traces, untraced states, lengths of plain outputs, and other inputs."""
        given = iter(inputs)
        return [*(list(islice(given, count)) for count in self.counts), list(given)]

    def _finished(
        self, rings: Sequence[Array], carried: Sequence[Array], steps: int, early: int
    ) -> list[Array]:
        """The outputs, with each ring in order, and cut where a `while` loop ended."""
        outputs, leads = [], [*self.leads, *[0] * self.info.n_nit_sot]
        for k, (ring, lead) in enumerate(zip(rings, leads, strict=True)):
            if k >= self.info.n_mit_mot and len(ring) < lead + steps:
                ring = np.roll(ring, -(lead + steps), 0)
            elif k >= self.info.n_mit_mot and len(ring) > lead + steps:
                ring[lead + steps :] = 0
                ring = ring[: len(ring) - early]
            outputs.append(ring)
        return [*outputs, *carried]

    def __call__(self, steps: Array, *inputs: Array) -> Any:
        sequences, rings, carried, lengths, fixed = self._grouped(inputs)
        n, total = batch.count(inputs), int(steps[0])
        if total < 0 or any(len(each) < total for each in sequences):
            raise ValueError(f"a scan of {total} steps has a shorter sequence")
        rings = [batch.widened(each, n).copy() for each in rings]
        columns, parts = np.arange(n), []
        reads = [(k, tap) for k, taps in enumerate(self.taps) for tap in taps]
        writes = [(k, tap) for k, taps in enumerate(self.writes) for tap in taps]
        writes += [(len(self.taps) + k, 0) for k in range(len(lengths))]
        if not total:
            rings += [
                np.zeros((int(length[0]), *[0] * (each.ndim - 1), n), each.dtype)
                for length, each in zip(lengths, self.maps, strict=False)
            ]
        for step in range(total):
            states = [rings[k][(step + tap) % len(rings[k])].copy() for k, tap in reads]
            carried = [batch.widened(each, len(columns)) for each in carried]
            new = _whole(
                self.body, [*[each[step] for each in sequences], *states, *carried, *fixed]
            )
            if not step:
                plain = zip(lengths, new[len(writes) - len(lengths) :], strict=False)
                rings += [np.zeros((int(size[0]), *v.shape[:-1], n), v.dtype) for size, v in plain]
            for (k, tap), value in zip(writes, new, strict=False):
                rings[k][(step + tap) % len(rings[k])] = value
            carried = new[len(writes) : len(writes) + len(carried)]
            if self.info.as_while and (done := batch.widened(new[-1], len(columns)) != 0).any():
                ended = [np.array(each) for each in batch.at(rings, done)], batch.at(carried, done)
                parts.append((columns[done], self._finished(*ended, step + 1, total - step - 1)))
                if not len(columns := columns[~done]):
                    return batch.returned(batch.gathered(parts))
                sequences, rings, carried, fixed = (
                    batch.at(each, ~done) for each in (sequences, rings, carried, fixed)
                )
        outputs = self._finished(rings, [batch.widened(v, len(columns)) for v in carried], total, 0)
        return batch.returned(batch.gathered([*parts, (columns, outputs)]) if parts else outputs)


@rule(Scan, dtypes=NUMBERS)
def _scan(site: Site) -> Function:
    scan = _Scan(site)
    if not site.varying[0]:
        return scan

    def by_length(steps: Array, *inputs: Array) -> Any:
        """The points that take the same number of steps run together."""
        steps, parts = batch.widened(steps, batch.count([steps, *inputs])), []
        for length in np.unique(steps):
            columns = np.flatnonzero(steps == length)
            outputs = scan(*batch.at([steps, *inputs], columns))
            parts.append((columns, outputs if isinstance(outputs, list) else [outputs]))
        return batch.returned(batch.gathered(parts))

    return by_length
