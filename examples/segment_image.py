"""Cut a bright ring out of a noisy image: python segment_image.py, alone or under mpiexec.

Each rank makes only its own rows of the image.
"""

import numpy as np
from matplotlib import image
from mpi4py import MPI

import mpiflow

comm = MPI.COMM_WORLD
rows = np.array_split(np.arange(400), comm.size)[comm.rank]
radius = np.hypot(rows[:, None] - 200, np.arange(400) - 200)
ring = (radius > 80) & (radius < 150)
grey = np.where(ring, 160, 96) + np.random.default_rng(comm.rank).normal(0, 60, ring.shape)

# Bright pixels lean to the source, and each pair of neighbours pays 60 for being separated.
graph = mpiflow.Graph.from_grid(np.rint(grey - 128), 60, comm=comm)
mask = mpiflow.solve(graph, cut_only=True).mask

correct = comm.allreduce(np.count_nonzero(mask == ring)) / 400**2
slabs = comm.gather(np.hstack([grey.clip(0, 255), 255 * mask]))
if comm.rank == 0:
    image.imsave("segmented.png", np.vstack(slabs), cmap="gray")
    print(f"{correct:.1%} of the pixels are right; see segmented.png")
