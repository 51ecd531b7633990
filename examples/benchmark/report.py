"""The manual's tables, and a plot, from a folder of measurements."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

import numpy as np
from convergence import LARGEST_R_HAT, TRUSTED_ESS, UNCONVERGED_CREDIT, Run, has_converged
from samplers import SAMPLERS
from workloads import NAMED_SETS

Runs = dict[str, Run]
"""Those of one workload and length, by sampler."""
DISAGREEMENT = "The samplers disagree on a posterior: see the last column of details.md."
AGREEMENT = 5.5  # Standard errors; the largest of thousands of honest ones is about 4.
_FOOTNOTE = (
    f"A run has converged if R-hat is at most {LARGEST_R_HAT} and the ESS at least {TRUSTED_ESS}. "
    "‡ needed more draws to converge. † never converged. A rival that was stopped is credited with "
    f"all its draws as effective ones, or if it is marked † with {UNCONVERGED_CREDIT} or more."
)
_NAMES = {
    "hams": "HAMS",
    "hams-pyro": "HAMS",
    "hams-python": "HAMS",
    "stan": "Stan",
    "numpyro": "NumPyro",
    "nutpie": "nutpie",
    "pyro-nuts": "Pyro's NUTS",
    "pyro-nuts-python": "Pyro's NUTS, neither compiled",
    "release": "The release",
    "release-pyro": "The release, one chain",
}


class Comparison(NamedTuple):
    title: str
    ours: str
    rivals: Sequence[str]


COMPARISONS = [
    Comparison("Four chains", "hams", ["stan", "numpyro", "nutpie"]),
    Comparison("One chain under Pyro's MCMC", "hams-pyro", ["pyro-nuts"]),
    Comparison("One chain, with jit_compile=False", "hams-python", ["pyro-nuts-python"]),
    Comparison("Four chains, beside the release", "hams", ["release"]),
    Comparison("One chain, beside the release", "hams-pyro", ["release-pyro"]),
]


class SpeedUp(NamedTuple):
    ratio: float
    is_bound: bool  # The rival was stopped.


def speed(run: Run) -> float:
    return run["ess"] / run["seconds"]


def disagreement(a: Run, b: Run) -> float | None:
    """The largest difference in a mean or a variance, in standard errors, if both converged."""
    if not (has_converged(a) and has_converged(b)):
        return None
    return max(
        np.max(abs(np.subtract(a[m], b[m])) / np.hypot(a[f"{m}_error"], b[f"{m}_error"]))
        for m in ("mean", "variance")
    )


def speed_up(ours: Run, rivals: Sequence[Run]) -> SpeedUp | None:
    """Over the best of the rivals that count. Speed counts only where the posterior is right."""
    fair = [rival for rival in rivals if rival["stopped"] or has_converged(rival)]
    differs = any((disagreement(ours, rival) or 0) >= AGREEMENT for rival in fair)
    if not fair or differs or not has_converged(ours):
        return None
    best = max(fair, key=speed)
    return SpeedUp(speed(ours) / speed(best), best["stopped"])


def write_report(folder: Path) -> bool:
    """Write table.md, details.md and speed.png. Return whether all the posteriors agree."""
    listed = [name for names in NAMED_SETS.values() for name in names]
    found: dict[int, dict[str, Runs]] = {}
    for run in sorted(
        (json.loads(path.read_text()) for path in folder.glob("*.json")),
        key=lambda run: (
            run["draws"],
            [*listed, run["workload"]].index(run["workload"]),
            run["workload"],
            list(SAMPLERS).index(run["sampler"]),
        ),
    ):
        found.setdefault(run["draws"], {}).setdefault(run["workload"], {})[run["sampler"]] = run
    sections = [
        section
        for draws, workloads in found.items()
        for comparison in COMPARISONS
        for section in _sections(comparison, draws, workloads)
    ]
    every = [runs for workloads in found.values() for runs in workloads.values()]
    ratios = _ratios(every)
    sections.append(f"## Each rival\n\n{_summarize_rivals(ratios)}")
    (folder / "table.md").write_text(tables := "\n\n".join([*sections, _FOOTNOTE]) + "\n")
    print(tables)
    (folder / "details.md").write_text(_details(every) + "\n")
    if ratios:
        _plot(ratios, folder / "speed.png")
    return all(gap < AGREEMENT for runs in every for name in runs for gap in _gaps(name, runs))


def _sections(comparison: Comparison, draws: int, workloads: dict[str, Runs]) -> Iterator[str]:
    """A table for each group of workloads, with its median and its mean."""
    title, ours, all_rivals = comparison
    group_of = {name: group for group, names in NAMED_SETS.items() for name in names}
    for group in [*NAMED_SETS, "other"]:
        rows = {
            name: runs
            for name, runs in workloads.items()
            if group_of.get(name, "other") == group and ours in runs
        }
        rivals = [rival for rival in all_rivals if any(rival in runs for runs in rows.values())]
        if not rivals:
            continue
        header = ["Workload", *(_NAMES[sampler] for sampler in (ours, *rivals)), "Speed-up"]
        lines, speed_ups = [], []
        for name, runs in rows.items():
            others = [runs[rival] for rival in rivals if rival in runs]
            speed_ups.append(factor := speed_up(runs[ours], others))
            rates = [_rate(other) for other in others if has_converged(other)]
            lines.append(
                [
                    f"`{name}`",
                    *(describe_outcome(runs.get(sampler)) for sampler in (ours, *rivals)),
                    describe_speed_up(factor),
                    _short(_rate(runs[ours])),
                    _short(max(filter(None, rates), default=None)),
                ]
            )
        table = _table([*header, "HAMS, per 1,000 gradients", "Best rival's"], lines)
        yield f"## {title}: {group} models, {draws:,} draws\n\n{table}\n\n{_summary(speed_ups)}"


def _summary(speed_ups: Sequence[SpeedUp | None]) -> str:
    found = [each for each in speed_ups if each]
    if not found:
        return "No workload has a ratio."
    ratios, bound = [each.ratio for each in found], "at least " * any(s.is_bound for s in found)
    return (
        f"On the {len(found)} of {len(speed_ups)} with a ratio, the median speed-up is {bound}"
        f"{_short(median(ratios))}, and the geometric mean {bound}{_short(geometric_mean(ratios))}."
    )


def describe_speed_up(factor: SpeedUp | None) -> str:
    return f"{'at least ' * factor.is_bound}**{_short(factor.ratio)}**" if factor else ""


def describe_outcome(run: Run | None) -> str:
    if run is None:
        return "not run"
    if run["stopped"]:
        return f"over {run['seconds']:g}{'†' * ('last_attempt' in run)}"
    mark = "‡" * (run["draws_made"] > run["draws"]) if has_converged(run) else "†"
    return f"{_short(run['seconds'])} ({run['ess']:,.0f}){mark}"


def _rate(run: Run) -> float | None:
    return 1000 * run["ess"] / run["gradients"] if run["gradients"] else None


def _rivals_of(sampler: str, runs: Runs) -> list[Run]:
    rivals = [rival for each in COMPARISONS if each.ours == sampler for rival in each.rivals]
    return [runs[rival] for rival in rivals if rival in runs]


def _gaps(sampler: str, runs: Runs) -> list[float]:
    gaps = [disagreement(runs[sampler], rival) for rival in _rivals_of(sampler, runs)]
    return [gap for gap in gaps if gap is not None]


def _details(every: Sequence[Runs]) -> str:
    header = ["Workload", "Draws", "Sampler", "Seconds (ESS)", "Second call", "R-hat"]
    lines = [
        [
            run["workload"],
            f"{run.get('last_attempt', run)['draws_made']:,}",
            sampler,
            describe_outcome(run),
            _short(run.get("second_call")),
            f"{run['r_hat']:.3f}" if run.get("r_hat") else "",
            _short(speed(run)),
            _short(max(_gaps(sampler, runs), default=None)),
        ]
        for runs in every
        for sampler, run in runs.items()
    ]
    return _table([*header, "ESS per second", "Largest difference"], lines)


def _table(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    rule = ["---", *["--:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *lines))


def _ratios(every: Sequence[Runs]) -> dict[str, dict[str, SpeedUp]]:
    """For each rival and length of run, the speed-up on each workload that has one."""
    ratios: dict[tuple[str, int], dict[str, SpeedUp]] = {}
    for runs in every:
        for sampler, run in runs.items():
            for rival in _rivals_of(sampler, runs):
                if factor := speed_up(run, [rival]):
                    by_workload = ratios.setdefault((rival["sampler"], run["draws"]), {})
                    by_workload[run["workload"]] = factor
    order = sorted(ratios, key=lambda key: (list(SAMPLERS).index(key[0]), key[1]))
    return {
        _NAMES[rival] + ("" if draws == 1000 else f", {draws:,} draws"): ratios[rival, draws]
        for rival, draws in order
    }


def _summarize_rivals(ratios: dict[str, dict[str, SpeedUp]]) -> str:
    """A bound counts at its own value, so a median that rests on any is a bound too."""
    lines = []
    for rival, by_workload in ratios.items():
        factors = by_workload.values()
        measured = [factor.ratio for factor in factors if not factor.is_bound]
        losses = sorted((f.ratio, name) for name, f in by_workload.items() if not f.is_bound)
        lines.append(
            [
                rival,
                str(len(factors)),
                "at least " * (len(measured) < len(factors))
                + f"**{_short(median(factor.ratio for factor in factors))}**",
                f"{_short(median(measured))} on {len(measured)}" if measured else "",
                str(sum(factor.is_bound and factor.ratio < 1 for factor in factors)),
                ", ".join(f"`{name}` {_short(ratio)}" for ratio, name in losses if ratio < 1),
            ]
        )
    header = ["Rival", "Models", "Median speed-up", "Where it converged", "Undecided", "Losses"]
    return _table(header, lines)


def _plot(ratios: dict[str, dict[str, SpeedUp]], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 1 + 0.6 * len(ratios)))
    styles = {
        False: {"marker": "o", "color": "#08519c", "label": "A model"},
        True: {"marker": ">", "color": "#d55e00", "label": "At least this: the rival was stopped"},
    }
    for is_bound, style in styles.items():
        # The points of a row are staggered, so that equal ratios do not hide each other.
        points = [
            (factor.ratio, row + 0.1 * (number % 5 - 2))
            for row, by_workload in enumerate(ratios.values())
            for number, factor in enumerate(sorted(by_workload.values()))
            if factor.is_bound == is_bound
        ]
        if points:
            axes.scatter(*zip(*points, strict=True), s=22, alpha=0.8, linewidths=0, **style)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="HAMS's effective draws per second, as a multiple of the rival's")
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.set_yticks(range(len(ratios)), list(ratios))
    axes.set_ylim(len(ratios) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.3)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    figure.savefig(path, dpi=110, bbox_inches="tight")


def _short(value: float | None) -> str:
    """To two figures, which is all that one run can claim."""
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("results/benchmark"))
    folder = parser.parse_args().folder
    if not any(folder.glob("*.json")):
        parser.error(f"{folder} holds no measurements. Give the --output of run.py.")
    sys.exit(None if write_report(folder) else DISAGREEMENT)
