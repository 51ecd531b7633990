"""The options and the output files that the three experiments share."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple


class Option(NamedTuple):
    """A count that ``--size`` sets, and that its own flag overrides."""

    quick: int
    paper: int
    least: int
    help: str


def parse(
    description: str | None, counts: Mapping[str, Option], arguments: Sequence[str] | None
) -> argparse.Namespace:
    """Read the command line, and make the output folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", choices=("quick", "paper"), default="quick")
    parser.add_argument("--output", type=Path, default=Path("results"), help="default: results")
    parser.add_argument("--seed", type=_at_least(0), default=0, help="fixes the data and draws")
    for name, option in counts.items():
        parser.add_argument(
            "--" + name.replace("_", "-"),
            type=_at_least(option.least),
            help=f"{option.help} (quick: {option.quick}, paper: {option.paper})",
        )
    options = parser.parse_args(arguments)
    for name, option in counts.items():
        if getattr(options, name) is None:
            setattr(options, name, getattr(option, options.size))
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--output must be a folder that can be written: {error}")
    return options


def markdown_table(rows: Sequence[Mapping[str, str]]) -> str:
    """A table whose header is the keys of the rows."""
    lines = [list(rows[0]), ["---"] + ["--:"] * (len(rows[0]) - 1), *(r.values() for r in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}; got {text}")
        return int(text)

    return integer
