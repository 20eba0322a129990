"""The checkpoint format: an `.npz` archive of plain arrays with a JSON header, and no pickle.

`docs/checkpoints.md` describes it. Increase `VERSION` at the first change to the stored fields
after a release, so that older releases ask for an upgrade when they meet a new file.
"""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_aims.checkpoint import migrations, records
from pymc_aims.checkpoint.progress import Progress
from pymc_aims.utils.arrays import Array

FORMAT = "pymc_aims checkpoint"
VERSION = 7
UNRELEASED_VERSIONS = (3, 4, 5)  # No release wrote these formats, and none reads them.
# The first version that stores `Progress.final`. In an earlier file, the chains count as final if
# they all have draws of the exact model.
FIRST_WITH_FINAL = 7

Header = dict[str, Any]


class VersionError(ValueError):
    """The file is sound, but this release does not read its format version."""


def scratch_path(path: Path) -> Path:
    """Return the file that a write goes to before it replaces `path`."""
    return path.with_name(f".{path.name}.{os.getpid()}.partial")


def write(path: Path, header: Header, progress: Sequence[Progress]) -> None:
    """Replace `path` atomically, so that a crash leaves the old checkpoint or the new one."""
    arrays: dict[str, Any] = {}
    chains = [records.encode(each, f"chain{k}", arrays) for k, each in enumerate(progress)]
    header = header | {"format": FORMAT, "version": VERSION, "chains": chains, "arrays": [*arrays]}
    scratch = scratch_path(path)
    try:
        with scratch.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def read_archive(path: Path) -> tuple[Header, dict[str, Array]]:
    """Return the header and the arrays. The archive's checksums make any damage raise an error."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        if archive.zip.testzip() is not None:
            raise ValueError("a checksum is wrong")
        header = json.loads(archive["header"].tobytes())
        if header["format"] != FORMAT:
            raise ValueError("it has another format")
        if header["version"] > VERSION:
            raise VersionError(
                f"The checkpoint {path} has format version {header['version']}, and this release "
                f"reads up to {VERSION}. Upgrade pymc_aims."
            )
        if header["version"] in UNRELEASED_VERSIONS:
            raise VersionError(
                f"The checkpoint {path} has format version {header['version']}, which no release "
                "wrote. Open it with the development version of pymc_aims that made it."
            )
        return header, {name: archive[name] for name in header["arrays"]}


def holds_emulators(header: Header) -> bool:
    """Return whether the file has records that only the emulation package can decode."""
    if header["version"] <= migrations.LAST_VERSION:
        return any("/notes/surrogate." in name for name in header["arrays"])
    first = header["chains"][0]["fields"]
    return bool(first.get("design") or first.get("emulated"))


def decode_chains(header: Header, arrays: Mapping[str, Array]) -> list[Progress]:
    """Return the chains that an archive holds, in any released format."""
    if header["version"] <= migrations.LAST_VERSION:
        progress = migrations.read_chains(header["chains"], arrays)
    else:
        progress = [records.decode(own, arrays) for own in header["chains"]]
    finished = all(each.chain.draws and not each.emulated for each in progress)
    if finished and header["version"] < FIRST_WITH_FINAL:
        progress = [replace(each, final=True) for each in progress]
    return progress


def read(path: Path) -> tuple[Header, list[Progress]]:
    """Return the header and the chains of a checkpoint."""
    header, arrays = read_archive(path)
    return header, decode_chains(header, arrays)
