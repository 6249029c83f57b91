"""Time skgmm beside its peers, after checking that their answers agree.

    python examples/benchmarks/speed.py [--quick] [chart.png] [workload ...]

Needs the extra "bench". Each time is the best of several alternating runs.
"""

import os
import platform
import sys
import warnings
from importlib.metadata import PackageNotFoundError, version

import matplotlib.pyplot as plt
import speed_counts
import speed_effects
import speed_linear
import speed_models
import speed_tools
from timing import Race

PACKAGES = "numpy scipy scikit-learn statsmodels linearmodels arch optimagic pyfixest"


def installed(name: str) -> str:
    try:
        return f"{name} {version(name)}"
    except PackageNotFoundError:
        return f"no {name}"


def chart(races: list[Race], path: str) -> None:
    figure, ax = plt.subplots(
        figsize=(8, 0.8 + 0.25 * len(races)), layout="constrained"
    )
    ratios, rows = [race.theirs / race.ours for race in races], range(len(races))
    colours = ["tab:blue" if ratio > 1 else "tab:red" for ratio in ratios]
    bars = ax.barh(rows, [ratio - 1 for ratio in ratios], left=1, color=colours)
    ax.bar_label(
        bars, [f"{r:.0f}" if r > 10 else f"{r:.1f}" for r in ratios], padding=2
    )
    ax.set_yticks(
        rows, [f"{race.workload}: {race.peer}" for race in races], size="small"
    )
    ax.set(xscale="log", xlabel="skgmm's speed, as a multiple of the peer's")
    ax.set(xlim=(min(*ratios, 1) / 2, 2 * max(ratios)), ylim=(len(races) - 0.5, -0.5))
    ax.axvline(1, color="black", linewidth=0.8)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(", ".join(map(installed, PACKAGES.split())))
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores\n")
    parts = speed_linear, speed_effects, speed_counts, speed_models, speed_tools
    every = [workload for part in parts for workload in part.WORKLOADS]
    races = []
    for workload in [w for w in every if w.__name__ in sys.argv] or every:
        try:
            for row in workload():
                print(row, flush=True)
                races += [row] * isinstance(row, Race)
        except ModuleNotFoundError as error:
            print(f"Skipped {workload.__name__}, which needs {error.name}.")
    for path in (word for word in sys.argv if word.endswith(".png")):
        chart(races, path)
