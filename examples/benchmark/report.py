"""The table and the plot of a folder of measurements."""

import json
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from samplers import SAMPLERS

Run = dict[str, Any]
RIVALS = {
    "hams-pyro": ["pyro-nuts"],
    "hams-python": ["pyro-nuts-python"],
    "hams": ["numpyro", "stan", "nutpie"],
}
_NAMES = {"numpyro": "NumPyro's NUTS", "pyro-nuts": "Pyro's NUTS", "stan": "Stan"}
_AGREEMENT = 5.5  # Standard errors; the largest of thousands of honest ones is about 4.
_TRUSTED_ESS = 100


def speed(run: Run) -> float:
    return run["ess"] / run["seconds"]


def disagreement(a: Run, b: Run) -> float:
    """The largest difference in a mean or a variance, in standard errors."""
    return max(
        np.max(abs(np.subtract(a[m], b[m])) / np.hypot(a[f"{m}_error"], b[f"{m}_error"]))
        for m in ("mean", "variance")
    )


def write_report(folder: Path) -> bool:
    """Write table.md and speed.png. Return whether the samplers agree on every posterior."""
    found = [json.loads(path.read_text()) for path in folder.glob("*.json")]
    found.sort(
        key=lambda run: (run["draws"], run["workload"], list(SAMPLERS).index(run["sampler"]))
    )
    runs = {(run["draws"], run["workload"], run["sampler"]): run for run in found}
    lines = [
        "| Workload | Draws | Sampler | Seconds | Second call | ESS | R-hat "
        "| ESS per 1,000 gradients | ESS per second | Speed-up | Largest difference |",
        "| --- | --: | --- | --: | --: | --: | --: | --: | --: | --- | --: |",
    ]
    agree, ratios = True, {}
    for (draws, workload, sampler), run in runs.items():
        rivals = [
            runs[key] for r in RIVALS.get(sampler, ()) if (key := (draws, workload, r)) in runs
        ]
        gaps = [disagreement(run, r) for r in rivals if min(r["ess"], run["ess"]) >= _TRUSTED_ESS]
        agree &= all(gap < _AGREEMENT for gap in gaps)
        for rival in rivals:
            ratios.setdefault((rival["sampler"], draws), {})[workload] = speed(run) / speed(rival)
        cells = [
            workload,
            f"{draws:,}",
            sampler,
            _short(run["seconds"]),
            _short(run["second_call"]) if run["second_call"] else "",
            _short(run["ess"]),
            f"{run['r_hat']:.2f}" if run["r_hat"] else "",
            _short(1000 * run["ess"] / run["gradients"]) if run["gradients"] else "",
            _short(speed(run)),
            ", ".join(f"{_short(speed(run) / speed(r))} over {r['sampler']}" for r in rivals),
            f"{max(gaps):.1f}" if gaps else "",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    (folder / "table.md").write_text(table := "\n".join(lines) + "\n")
    print(table)
    for (rival, draws), by_workload in ratios.items():
        mean = np.exp(np.mean(np.log(list(by_workload.values()))))
        print(f"Geometric mean over {rival} with {draws:,} draws: {_short(mean)}")
    if ratios:
        _plot(ratios, folder / "speed.png")
    return agree


def _plot(ratios: dict[tuple[str, int], dict[str, float]], path: Path) -> None:
    longest = max(ratios.values(), key=len)
    labels = {label for by_workload in ratios.values() for label in by_workload}
    labels = sorted(labels, key=lambda label: longest.get(label, 0))
    figure, axes = plt.subplots(figsize=(7, 1 + 0.22 * len(labels)))
    for ((rival, draws), by_workload), marker in zip(ratios.items(), "osD^v<>" * 9, strict=False):
        rows = [labels.index(label) for label in by_workload]
        name = _NAMES.get(rival, rival) + ("" if draws == 1000 else f", {draws:,} draws")
        axes.plot(list(by_workload.values()), rows, marker, label=f"over {name}")
    axes.axvline(1, color="black", linewidth=1)
    axes.set(
        xscale="log", xlabel="HAMS's effective draws per second of a whole script, as a multiple"
    )
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.set_yticks(range(len(labels)), labels)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=90, bbox_inches="tight")


def _short(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
