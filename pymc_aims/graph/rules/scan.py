"""The rule for `Scan`. The loop runs once, and each of its steps works on the whole batch.

After the number of steps, a `Scan` node has five groups of inputs:

- *Sequences*, of which each step reads one element.
- *Buffers* of recurrent states, which begin with the initial states. A step reads earlier states at
  offsets that PyTensor calls *taps*, and writes a new state. A buffer may be shorter than the loop,
  so it is used as a ring. PyTensor has three kinds of buffer: mit-mot, mit-sot and sit-sot. The
  mit-mot buffers, which occur in gradients, come first, and a step writes several of their entries.
- *Carried* states (untraced sit-sot), of which only the latest value is kept.
- The lengths of the *mapped* outputs (nit-sot), which no later step reads. The rule allocates a
  buffer for each, after those of the recurrent states.
- *Non-sequences*, which are the same at every step.

The node's outputs are the buffers followed by the carried states. In PyTensor's names, "mit", "sit"
and "nit" mean multiple, single and no input taps, and "mot" and "sot" multiple and single output
taps.
"""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from pytensor.scan.op import Scan

from pymc_aims.graph import values as batch
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.inner_graphs import record_inner_graph, run_inner_tape
from pymc_aims.graph.rules.registry import NUMBERS, rule
from pymc_aims.graph.values import Function
from pymc_aims.utils.arrays import Array


class _BatchedScan:
    """Computes a `Scan` node on a batch whose points all have the same number of steps."""

    def __init__(self, context: NodeContext) -> None:
        self.info = info = context.op.info
        n_recurrent = len(info.tap_array)
        self.group_sizes = (info.n_seqs, n_recurrent, info.n_untraced_sit_sot, info.n_nit_sot)
        self.mapped_outputs = context.node.outputs[n_recurrent : n_recurrent + info.n_nit_sot]
        # The number of initial states at the start of each buffer.
        self.n_initial = [-min(taps) for taps in info.tap_array] + [0] * info.n_nit_sot
        # Each entry that a step reads or writes, as a buffer's number and an offset from the step.
        self.reads = [
            (k, self.n_initial[k] + tap) for k, taps in enumerate(info.tap_array) for tap in taps
        ]
        self.writes = [
            (k, n_initial + tap)
            for k, n_initial in enumerate(self.n_initial)
            for tap in (info.mit_mot_out_slices[k] if k < info.n_mit_mot else [0])
        ]
        # A state can depend on any input, so all states are taken to vary if any input does.
        sequences_vary, _, _, _, non_sequences_vary = self._split_inputs(context.varying[1:])
        states_vary = [any(context.varying)] * (len(self.reads) + info.n_untraced_sit_sot)
        varying = [*sequences_vary, *states_vary, *non_sequences_vary]
        self.body = record_inner_graph(context, varying)

    def _split_inputs(self, inputs: Sequence[Any]) -> list[list[Any]]:
        """Return the sequences, buffers, carried states, mapped lengths and non-sequences."""
        remaining = iter(inputs)
        return [*(list(islice(remaining, size)) for size in self.group_sizes), list(remaining)]

    def _final_outputs(
        self, buffers: Sequence[Array], carried: Sequence[Array], n_taken: int, n_skipped: int
    ) -> list[Array]:
        """Return the node's outputs after `n_taken` steps.

        A buffer that has wrapped around is put in order. If a `while` loop ended `n_skipped` steps
        early, a buffer that it did not fill is shortened by that many entries.
        """
        outputs = []
        for k, (buffer, n_initial) in enumerate(zip(buffers, self.n_initial, strict=True)):
            n_written = n_initial + n_taken
            if k >= self.info.n_mit_mot and len(buffer) < n_written:
                buffer = np.roll(buffer, -n_written, 0)
            elif k >= self.info.n_mit_mot and len(buffer) > n_written:
                buffer[n_written:] = 0
                buffer = buffer[: len(buffer) - n_skipped]
            outputs.append(buffer)
        return [*outputs, *carried]

    def __call__(self, steps: Array, *inputs: Array) -> Any:
        """Run the loop. `steps` is the batched value of the number of steps."""
        sequences, buffers, carried, mapped_lengths, non_sequences = self._split_inputs(inputs)
        n, n_steps = batch.n_points(inputs), int(steps[0])
        if n_steps < 0 or any(len(each) < n_steps for each in sequences):
            raise ValueError(f"a scan of {n_steps} steps has a shorter sequence")
        buffers = [batch.broadcast_points(each, n).copy() for each in buffers]
        if not n_steps:
            buffers += [
                np.zeros((int(length[0]), *[0] * (output.ndim - 1), n), output.dtype)
                for length, output in zip(mapped_lengths, self.mapped_outputs, strict=True)
            ]
        n_writes = len(self.writes)
        active = np.arange(n)  # A point leaves the batch when its `while` loop ends.
        finished_parts = []
        for step in range(n_steps):
            elements = [each[step] for each in sequences]
            states = [
                buffers[k][(step + shift) % len(buffers[k])].copy() for k, shift in self.reads
            ]
            carried = [batch.broadcast_points(each, len(active)) for each in carried]
            results = run_inner_tape(self.body, [*elements, *states, *carried, *non_sequences])
            if step == 0:  # The first step reveals the shapes of the mapped outputs.
                mapped = results[n_writes - len(mapped_lengths) : n_writes]
                buffers += [
                    np.zeros((int(length[0]), *value.shape[:-1], n), value.dtype)
                    for length, value in zip(mapped_lengths, mapped, strict=True)
                ]
            for (k, shift), value in zip(self.writes, results, strict=False):
                buffers[k][(step + shift) % len(buffers[k])] = value
            carried = results[n_writes : n_writes + len(carried)]
            if not self.info.as_while:
                continue
            done = batch.broadcast_points(results[-1], len(active)) != 0
            if done.any():
                outputs = self._final_outputs(
                    [np.array(each) for each in batch.select_points(buffers, done)],
                    batch.select_points(carried, done),
                    n_taken=step + 1,
                    n_skipped=n_steps - step - 1,
                )
                finished_parts.append((active[done], outputs))
                active = active[~done]
                if not len(active):
                    return batch.pack_outputs(batch.merge_parts(finished_parts))
                sequences, buffers, carried, non_sequences = (
                    batch.select_points(group, ~done)
                    for group in (sequences, buffers, carried, non_sequences)
                )
        carried = [batch.broadcast_points(each, len(active)) for each in carried]
        outputs = self._final_outputs(buffers, carried, n_taken=n_steps, n_skipped=0)
        if finished_parts:
            outputs = batch.merge_parts([*finished_parts, (active, outputs)])
        return batch.pack_outputs(outputs)


@rule(Scan, dtypes=NUMBERS)
def _scan(context: NodeContext) -> Function:
    scan = _BatchedScan(context)
    if not context.varying[0]:
        return scan

    def scan_in_groups(steps: Array, *inputs: Array) -> Any:
        """Run the loop once for each group of points that have the same number of steps."""
        steps = batch.broadcast_points(steps, batch.n_points([steps, *inputs]))
        parts = []
        for n_steps in np.unique(steps):
            columns = np.flatnonzero(steps == n_steps)
            outputs = scan(*batch.select_points([steps, *inputs], columns))
            parts.append((columns, outputs if isinstance(outputs, list) else [outputs]))
        return batch.pack_outputs(batch.merge_parts(parts))

    return scan_in_groups
