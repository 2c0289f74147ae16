"""Draws docs/images/densities.png: each method's fitted density against the optimal one.

python -m benchmarks.density_plot
"""

from pathlib import Path

from matplotlib.figure import Figure

import tiltmc
from benchmarks.paper_rows import BY_ID, METHODS
from tiltmc import Accuracy, Exponential, Method

PANELS = [
    ("Asian call, K = 140", "asian-d16-k140", "lsis, drift", METHODS["lsis"]),
    ("Asian call, K = 140", "asian-d16-k140", "lsis, drift and scale", METHODS["lsis_scale"]),
    ("Asian call, K = 140", "asian-d16-k140", "npis", METHODS["npis"]),
    ("Asian call, K = 140", "asian-d16-k140", "exponential", Method(proposal=Exponential())),
    ("Straddle, K = 100", "straddle-k100", "ghs", METHODS["ghs"]),
    ("Straddle, K = 100", "straddle-k100", "lsis, drift", METHODS["lsis"]),
    ("Straddle, K = 100", "straddle-k100", "lsis, mixture", METHODS["lsis_mixture"]),
    ("Straddle, K = 100", "straddle-k100", "npis", METHODS["npis"]),
]


def main() -> None:
    figure = Figure(figsize=(12, 5.6), layout="constrained")
    grid = figure.subplots(2, 4, sharex="row", sharey="row")
    for axes, (trade, name, label, method) in zip(grid.ravel(), PANELS, strict=True):
        row = BY_ID[name]
        result = tiltmc.price(row.model, row.product, method=method, accuracy=Accuracy(paths=2**20), diagnostics=True)
        density = result.diagnostics["density"]
        axes.fill_between(density["z"], density["optimal"], color="#f2c48d", label="optimal")
        axes.plot(density["z"], density["original"], color="#777777", linestyle="--", linewidth=1, label="original")
        axes.plot(density["z"], density["fitted"], color="#1456a0", linewidth=1.8, label="fitted")
        reduction = float(f"{result.variance_reduction:.2g}")
        axes.set_title(f"{label}: {reduction:,g} x", fontsize=11)
        axes.set_xlim(-4, 4.5)
        axes.spines[["top", "right"]].set_visible(False)
        if axes in grid[:, 0]:
            axes.set_ylabel(trade, fontsize=11)
    grid[0, 0].legend(frameon=False)
    figure.supxlabel("Standard deviations along the proposal's main axis. Titles give the variance reduction.", size=10)
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "densities.png", dpi=110)


if __name__ == "__main__":
    main()
