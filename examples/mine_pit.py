"""The most profitable open pit: a block can be mined only after the nine above it."""

import itertools

import numpy as np

import mpiflow

z, y, x = np.indices((12, 40, 40))
ore = 60 * np.exp(-((z - 6) ** 2 + ((y - 20) ** 2 + (x - 20) ** 2) / 4) / 10)
worth = np.rint(ore).astype(int) - 3

# Each block points at those above it with an arc that no cut can afford; nothing leads back down.
above = [(-1, dy, dx) for dy, dx in itertools.product((-1, 0, 1), repeat=2)]
graph = mpiflow.Graph.from_grid(worth, [(np.inf, 0)] * len(above), neighbours=above)
pit = mpiflow.solve(graph, cut_only=True).mask
print(f"mine {pit.sum()} blocks, down to level {z[pit].max()}, for a profit of {worth[pit].sum()}")
