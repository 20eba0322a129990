"""The command line that the longer examples share."""

import argparse
from pathlib import Path


def parse(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true", help="a small size, to see that it runs")
    parser.add_argument("--figures", type=Path, default=Path(), help="where to save the figures")
    return parser.parse_args()
