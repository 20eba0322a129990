"""Run the Python blocks of Markdown pages: each page's in order, in an empty directory."""

import contextlib
import re
import sys
import tempfile
import warnings
from pathlib import Path

import pymc_aims as pm_aims


def run(page: Path) -> None:
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
            line = text.count("\n", 0, block.start(1))
            print(f"{page.name}:{line}", flush=True)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", pm_aims.AIMSWarning)
                exec(compile("\n" * line + block[1], page, "exec"), names)
            warned = [str(w.message) for w in caught if w.category is pm_aims.AIMSWarning]
            if bool(warned) != ("# warns" in block[1]):
                sys.exit(f"{page.name}:{line}: only a block that says `# warns` may warn: {warned}")


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        run(Path(argument).resolve())
