"""The paper's claims on a small grid: the rate of convergence, and the error under drift and noise.

Distances are to the optimal excess from SciPy's bounded least squares, relative to that of no flow.
Writes docs/images/theory.png, and prints the levels at which the errors settle.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import mpiflow
from benchmarks.common import print_header, print_row
from mpiflow.compiled.arrays import Array
from mpiflow.inspection.plotting import new_figure, save_figure

_SIDE, _STEPS = 8, 600
_METHODS = ("concurrent", "accelerated", "randomized")


class Grid:
    """One arc each way between neighbours, then an arc from the source and to the sink at each cell."""

    def __init__(self, width: float, winding: bool = False) -> None:
        rng, self.cells = np.random.default_rng(0), _SIDE**2
        cell = np.arange(self.cells).reshape(_SIDE, _SIDE)
        self._one, self._other = (
            np.r_[cell[:-1].ravel(), cell[:, :-1].ravel()],
            np.r_[cell[1:].ravel(), cell[:, 1:].ravel()],
        )
        self._incidence = np.eye(self.cells)[:, self._other] - np.eye(self.cells)[:, self._one]
        self.capacity = np.r_[
            rng.uniform(0, width, 2 * len(self._one)), rng.uniform(20, 60, 2 * self.cells)
        ].round(3)

        if winding:  # rows are joined at alternate ends only, so the open arcs form one long path
            row, column = np.divmod(self._one, _SIDE)
            closed = (self._other - self._one == _SIDE) & (column != row % 2 * (_SIDE - 1))
            self.capacity[: 2 * len(closed)] *= ~np.r_[closed, closed]

    def graph(self) -> mpiflow.Graph:
        cell, source, sink = np.arange(self.cells), self.cells, self.cells + 1
        tail = np.r_[self._one, self._other, 0 * cell + source, cell]
        head = np.r_[self._other, self._one, cell, 0 * cell + sink]
        return mpiflow.Graph.from_arcs(tail, head, self.capacity, source=source, sink=sink)

    def supply(self, capacity: Array) -> Array:
        return capacity[-2 * self.cells : -self.cells] - capacity[-self.cells :]

    def optimum(self, capacity: Array) -> Array:
        forward, backward = capacity[: -2 * self.cells].reshape(2, -1)
        is_open = forward + backward > 0  # SciPy needs room between the bounds
        incidence, bounds = self._incidence[:, is_open], (-backward[is_open], forward[is_open])
        fit = optimize.lsq_linear(incidence, -self.supply(capacity), bounds, "bvls", 1e-14)
        if fit.optimality > 1e-6:
            raise SystemExit(f"the reference solution is not optimal: {fit.message}")
        return self.supply(capacity) + incidence @ fit.x

    def predicted_rate(self) -> float:
        """q = 1 - lambda_2 / 2, for the Laplacian divided by the largest number of arcs out of a vertex."""
        return 1 - np.linalg.eigvalsh(self._incidence @ self._incidence.T / 4)[1] / 2

    def errors(self, method: str, drift: float = 0, noise: mpiflow.Noise | None = None) -> Array:
        """With `drift`, every capacity swings by a fifth, at that many radians a step."""
        tracker = mpiflow.Tracker(self.graph(), method, steps_per_epoch=1, noise=noise)
        phase = np.random.default_rng(1).uniform(0, 2 * np.pi, len(self.capacity))
        optimum, errors = self.optimum(self.capacity), []
        start = np.linalg.norm(self.supply(self.capacity) - optimum)
        for step in range(_STEPS):
            if drift:
                capacity = self.capacity * (1 + 0.2 * (np.sin(phase + drift * step) - np.sin(phase)))
                tracker.update(np.arange(len(capacity)), capacity)
                optimum = self.optimum(capacity)
            errors.append(np.linalg.norm(tracker.solve().excess[: self.cells] - optimum) / start)
        return np.array(errors)


def draw(panel: Any, title: str, curves: dict[str, Array]) -> None:
    for label, errors in curves.items():
        panel.semilogy(
            np.arange(1, _STEPS + 1), errors, "k--" if "paper" in label else "-", label=label, linewidth=1.2
        )
    panel.set(title=title, xlabel="steps", ylabel="distance to the optimum", ylim=(1e-7, 2))
    panel.legend(fontsize="small")


def main() -> None:
    figure, panels = new_figure(3, "Arc balancing on an 8 x 8 grid", rows=2)
    for panel, (title, grid) in zip(
        panels,
        (("Wide arcs", Grid(1000)), ("A winding path of open arcs", Grid(1000, winding=True))),
        strict=False,
    ):
        curves = {method: grid.errors(method) for method in _METHODS}
        draw(panel, title, curves | {"the paper's rate": grid.predicted_rate() ** np.arange(1, _STEPS + 1)})
    grid = Grid(12)
    experiments = {
        "Drift (concurrent)": {
            f"drift {drift}": grid.errors("concurrent", drift) for drift in (0.03, 0.003, 0.0003)
        },
        **{
            f"{kind.capitalize()} noise, probe 1": {
                f"noise {size}": grid.errors("randomized", noise=mpiflow.Noise(size, kind))
                for size in (1, 0.1, 0.01)
            }
            for kind in ("gaussian", "biased")
        },
        "Gaussian noise 1": {
            f"probe {probe}": grid.errors("randomized", noise=mpiflow.Noise(1, probe=probe))
            for probe in (0.1, 1, 10)
        },
    }
    print_header("Experiment", "Setting", "Error, steps 301-450", "Steps 451-600")
    for panel, (title, curves) in zip(panels[2:], experiments.items(), strict=True):
        draw(panel, title, curves)
        for label, errors in curves.items():
            print_row([title, label, *(f"{part.mean():.1e}" for part in np.split(errors, 4)[2:])])
    save_figure(figure, Path(__file__).parents[1] / "docs/images/theory.png")


if __name__ == "__main__":
    main()
