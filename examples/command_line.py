"""The options that the examples share."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt


def options(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true", help="run in seconds, on less data")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for pictures")
    return parser.parse_args()


def save(figure: plt.Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80, bbox_inches="tight")
    print(f"Saved {path}")
