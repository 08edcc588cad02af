"""Test the paper's claims on a small grid: the rate of convergence, and the error under drift and noise.

The error is the distance from a method's excesses to the optimal ones, relative to that distance with no
flow. SciPy's bounded least squares gives the optimal excesses. This writes docs/images/theory.png, and prints
the values at which the errors settle.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import mpiflow
from benchmarks.common import print_header, print_row
from mpiflow.compiled.arrays import Array
from mpiflow.inspection.plotting import new_figure, save_figure

_SIDE = 8  # the cells along each side of the grid
_STEPS = 600  # the steps of each experiment
_METHODS = ("concurrent", "accelerated", "randomized")


class Grid:
    """A square grid with random capacities, of which those between neighbours are at most `max_capacity`.

    `capacity` lists the arcs in four groups: forwards along each link, backwards along each link, from the
    source to each cell, and from each cell to the sink. With `winding`, rows are joined at alternate ends
    only, so that the open arcs form one long path.
    """

    def __init__(self, max_capacity: float, winding: bool = False) -> None:
        rng = np.random.default_rng(0)
        self.num_cells = _SIDE**2
        cell = np.arange(self.num_cells).reshape(_SIDE, _SIDE)
        # The two ends of each link.
        self._lower = np.r_[cell[:-1].ravel(), cell[:, :-1].ravel()]
        self._upper = np.r_[cell[1:].ravel(), cell[:, 1:].ravel()]
        # This matrix turns the flows along the links into the net inflow of each cell.
        identity = np.eye(self.num_cells)
        self._incidence = identity[:, self._upper] - identity[:, self._lower]
        inner_capacity = rng.uniform(0, max_capacity, 2 * len(self._lower))
        terminal_capacity = rng.uniform(20, 60, 2 * self.num_cells)
        if winding:
            row, column = np.divmod(self._lower, _SIDE)
            joins_rows = self._upper - self._lower == _SIDE
            open_column = np.where(row % 2 == 0, 0, _SIDE - 1)
            is_closed = joins_rows & (column != open_column)
            inner_capacity[np.r_[is_closed, is_closed]] = 0
        self.capacity = np.r_[inner_capacity, terminal_capacity].round(3)

    def graph(self) -> mpiflow.Graph:
        """Return the grid as a graph, in which the source and the sink follow the cells."""
        cell = np.arange(self.num_cells)
        source, sink = self.num_cells, self.num_cells + 1
        tail = np.r_[self._lower, self._upper, np.full_like(cell, source), cell]
        head = np.r_[self._upper, self._lower, cell, np.full_like(cell, sink)]
        return mpiflow.Graph.from_arcs(tail, head, self.capacity, source=source, sink=sink)

    def supply(self, capacity: Array) -> Array:
        """Return each cell's capacity from the source less that to the sink, given those of all arcs."""
        from_source, to_sink = capacity[-2 * self.num_cells :].reshape(2, -1)
        return from_source - to_sink

    def optimal_flow(self, capacity: Array) -> Array:
        """Return the net flow along each link that leaves the optimal excesses under these capacities."""
        forward, backward = capacity[: -2 * self.num_cells].reshape(2, -1)
        is_open = forward + backward > 0  # SciPy needs room between the bounds
        incidence, bounds = self._incidence[:, is_open], (-backward[is_open], forward[is_open])
        fit = optimize.lsq_linear(incidence, -self.supply(capacity), bounds, method="bvls", tol=1e-14)
        if fit.optimality > 1e-6:
            raise SystemExit(f"the reference solution is not optimal: {fit.message}")
        flow = np.zeros(len(is_open))
        flow[is_open] = fit.x
        return flow

    def optimal_excess(self, capacity: Array) -> Array:
        """Return the cells' excesses with the least norm that any flow within these capacities leaves."""
        return self.supply(capacity) + self._incidence @ self.optimal_flow(capacity)

    def proven_errors(self) -> Array:
        """Return the bound that docs/method.md proves on the relative error of `concurrent`, by step."""
        degree = np.abs(self._incidence).sum(axis=1)
        weight = degree[self._lower] + degree[self._upper]
        flow, steps = self.optimal_flow(self.capacity), np.arange(1, _STEPS + 1)
        # SciPy's flow may run round large cycles, which loosens the bound. Any optimal flow will do.
        shortest = np.linalg.pinv(self._incidence) @ (self._incidence @ flow)
        forward, backward = self.capacity[: -2 * self.num_cells].reshape(2, -1)
        if np.all((-backward <= shortest) & (shortest <= forward)):
            flow = shortest
        mu = 4 / (self.num_cells**2 * weight.max())
        squared = weight @ flow**2 * np.minimum(1 / steps, (1 + mu) ** (1.0 - steps))
        return np.sqrt(squared) / np.linalg.norm(self._incidence @ flow)

    def predicted_rate(self) -> float:
        """Return the factor q = 1 - λ₂ / 2 by which the paper says that each step shrinks the error.

        λ₂ is the second smallest eigenvalue of the Laplacian, divided by the largest number of arcs from a
        cell to its neighbours, which is 4. Closed arcs count too.
        """
        return 1 - np.linalg.eigvalsh(self._incidence @ self._incidence.T / 4)[1] / 2

    def errors(self, method: str, drift: float = 0, noise: mpiflow.Noise | None = None) -> Array:
        """Run one of the paper's methods, and return the relative error of its excesses after each step.

        With `drift`, every capacity swings like a sine with an amplitude of a fifth of its first value. The
        sine advances by `drift` radians in each step, and the error is measured from that step's optimum.
        """
        tracker = mpiflow.Tracker(self.graph(), method, steps_per_epoch=1, noise=noise)
        phase = np.random.default_rng(1).uniform(0, 2 * np.pi, len(self.capacity))
        optimum = self.optimal_excess(self.capacity)
        first_distance = np.linalg.norm(self.supply(self.capacity) - optimum)
        errors = []
        for step in range(_STEPS):
            if drift:
                capacity = self.capacity * (1 + 0.2 * (np.sin(phase + drift * step) - np.sin(phase)))
                tracker.update(np.arange(len(capacity)), capacity)
                optimum = self.optimal_excess(capacity)
            excess = tracker.solve().excess[: self.num_cells]
            errors.append(np.linalg.norm(excess - optimum) / first_distance)
        return np.array(errors)


def draw(panel: Any, title: str, curves: dict[str, Array]) -> None:
    """Plot each labelled curve of errors against the steps. The two predictions are drawn in black."""
    for label, errors in curves.items():
        style = {"the paper's rate": "k--", "the proven bound": "k:"}.get(label, "-")
        panel.semilogy(np.arange(1, _STEPS + 1), errors, style, label=label, linewidth=1.2)
    panel.set(title=title, xlabel="steps", ylabel="distance to the optimum", ylim=(1e-7, 20))
    panel.legend(fontsize="small")


def drift_and_noise_experiments() -> dict[str, dict[str, Array]]:
    """Return the errors after each step under drift and noise, by the experiment's title and the setting."""
    grid = Grid(12)
    experiments = {}
    experiments["Drift (concurrent)"] = {
        f"drift {drift}": grid.errors("concurrent", drift) for drift in (0.03, 0.003, 0.0003)
    }
    for kind in ("gaussian", "biased"):
        experiments[f"{kind.capitalize()} noise, probe 1"] = {
            f"noise {size}": grid.errors("randomized", noise=mpiflow.Noise(size, kind))
            for size in (1, 0.1, 0.01)
        }
    experiments["Gaussian noise 1"] = {
        f"probe {probe}": grid.errors("randomized", noise=mpiflow.Noise(1, probe=probe))
        for probe in (0.1, 1, 10)
    }
    return experiments


def main() -> None:
    """Draw two panels on convergence and four on drift and noise, and print the late errors of those four."""
    figure, panels = new_figure(3, "Arc balancing on an 8 x 8 grid", rows=2)
    grids = {"Wide arcs": Grid(1000), "A winding path of open arcs": Grid(1000, winding=True)}
    for panel, (title, grid) in zip(panels[:2], grids.items(), strict=True):
        curves = {method: grid.errors(method) for method in _METHODS}
        curves["the paper's rate"] = grid.predicted_rate() ** np.arange(1, _STEPS + 1)
        curves["the proven bound"] = grid.proven_errors()
        draw(panel, title, curves)
    experiments = drift_and_noise_experiments()
    print_header("Experiment", "Setting", "Error, steps 301-450", "Steps 451-600")
    for panel, (title, curves) in zip(panels[2:], experiments.items(), strict=True):
        draw(panel, title, curves)
        for label, errors in curves.items():
            _, _, third_quarter, last_quarter = np.split(errors, 4)
            print_row([title, label, f"{third_quarter.mean():.1e}", f"{last_quarter.mean():.1e}"])
    save_figure(figure, Path(__file__).parents[1] / "docs/images/theory.png")


if __name__ == "__main__":
    main()
