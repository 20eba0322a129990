"""The checkpoint format: an `.npz` archive of plain arrays with a JSON header, and no pickle.

`docs/checkpoints.md` describes it. A change to what is written needs a new `VERSION`, a migration
in `read`, and a saved file of the old version among the tests.
"""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pymc_aims.annealing.state import Chain, Draws
from pymc_aims.base.arrays import Array
from pymc_aims.execution import records
from pymc_aims.execution.progress import ByProducts, Probes, Progress
from pymc_aims.execution.records import under, within

FORMAT, VERSION = "pymc_aims checkpoint", 3

Header = dict[str, Any]


class NewerFormatError(ValueError):
    """The file is sound, but was written by a later release."""


def _pack(progress: Progress) -> tuple[Header, dict[str, Array]]:
    chain, journal = progress.chain, progress.journal
    header: Header = {
        "seed": chain.seed,
        "attempt": chain.attempt,
        "spent": chain.spent,
        "floor": chain.floor,
        "workload": progress.saved,
        "statistics": [{k: float(v) for k, v in level.items()} for level in chain.statistics],
        "journal": {key: values.shape for key, values in journal.items()},
    }
    arrays = {
        **under("probes/", progress.probes._asdict()),
        **under("by_products/", progress.by_products._asdict()),
        "journal": np.concatenate([[], *(values.ravel() for values in journal.values())]),
        **under("notes/", records.of_states(chain.kernel_state, chain.route_state)),
        **{f"kept/{level}": x for level, x in enumerate(chain.kept)},
    }
    if (population := chain.population) is not None:
        header["population_size"] = float(population.size)
        arrays |= records.of_population(population)
        del arrays["size"]
    if (draws := chain.draws) is not None:
        header |= {"log_z": draws.log_z, "log_z_se": draws.log_z_se, "symptoms": draws.symptoms}
        arrays["draws"] = draws.x
    return header, arrays


def _unpack(number: int, header: Header, arrays: Mapping[str, Array]) -> Progress:
    population = draws = None
    if "population_size" in header:
        population = records.to_population({**arrays, "size": np.array(header["population_size"])})
    if "log_z" in header:
        draws = Draws(
            arrays["draws"], header["log_z"], header["log_z_se"], tuple(header["symptoms"])
        )
    kept = within("kept/", arrays)
    kernel_state, route_state = records.to_states(within("notes/", arrays))
    chain = Chain(
        seed=header["seed"],
        attempt=header["attempt"],
        spent=header["spent"],
        floor=header.get("floor", -np.inf),
        statistics=tuple(header["statistics"]),
        population=population,
        kernel_state=kernel_state,
        route_state=route_state,
        kept=tuple(kept[str(level)] for level in range(len(kept))),
        draws=draws,
    )
    journal = {}
    rest = arrays["journal"]
    for key, shape in header["journal"].items():
        values, rest = np.split(rest, [np.prod(shape)])
        journal[key] = values.reshape(shape[0], -1)  # version 1 has vectors of values
    probes, by_products = within("probes/", arrays), within("by_products/", arrays)
    saved = header.get("workload", {})  # versions 1 and 2 have none
    return Progress(number, chain, journal, Probes(**probes), ByProducts(**by_products), saved)


def _from_version_1(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """A chain had no by-products, and at most one probe: [seed, log prior, log likelihood, *x]."""
    rows = arrays["witness"][None] if len(arrays["witness"]) else np.empty((0, 3))
    probes = Probes(rows[:, 3:], rows[:, 0].astype(np.int64), rows[:, 1], rows[:, 2])
    return {
        **arrays,
        **under("probes/", probes._asdict()),
        **under("by_products/", ByProducts.none()._asdict()),
    }


def scratch_path(path: Path) -> Path:
    """Where a write goes before it replaces `path`."""
    return path.with_name(f".{path.name}.{os.getpid()}.partial")


def write(path: Path, header: Header, progress: Sequence[Progress]) -> None:
    """Replace `path` atomically: it holds the old checkpoint or the new, whenever the run dies."""
    packed = [_pack(each) for each in progress]
    arrays: dict[str, Any] = {
        f"chain{number}/{name}": array
        for number, (_, own) in enumerate(packed)
        for name, array in own.items()
    }
    header = header | {
        "format": FORMAT,
        "version": VERSION,
        "chains": [own for own, _ in packed],
        "arrays": list(arrays),
    }
    scratch = scratch_path(path)
    try:
        with scratch.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def read(path: Path) -> tuple[Header, list[Progress]]:
    """The archive's checksums make any damage raise."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        if archive.zip.testzip() is not None:
            raise ValueError("a checksum is wrong")
        header = json.loads(archive["header"].tobytes())
        if header["format"] != FORMAT:
            raise ValueError("it has another format")
        if header["version"] > VERSION:
            raise NewerFormatError(
                f"The checkpoint {path} has format version {header['version']}, and this release "
                f"reads up to {VERSION}. Upgrade pymc_aims."
            )
        arrays = {name: archive[name] for name in header["arrays"]}
    chains = [within(f"chain{k}/", arrays) for k in range(len(header["chains"]))]
    if header["version"] == 1:
        chains = [_from_version_1(own) for own in chains]
    return header, [_unpack(k, own, chains[k]) for k, own in enumerate(header["chains"])]
