"""Denoise an image by cut pursuit on one thread, as the peer of `benchmarks.levels`.

This script runs in an environment of its own, and so imports neither mpiflow nor the other benchmarks.
"""

import sys
import time

import numpy as np
from pycut_pursuit.cp_d1_ql1b import cp_d1_ql1b

# Cut pursuit is iterative. These settings bring its answer close to mpiflow's exact one.
_TIGHT_TOLERANCES = {"cp_dif_tol": 1e-8, "cp_it_max": 100, "pfdr_dif_tol": 1e-10}


def main(image_file: str, penalty: str, output: str) -> None:
    """Denoise the 2D image in a .npy file, print the seconds, and save the pixels to `output` in one row.

    `penalty` is the weight of the total variation between neighbouring pixels.
    """
    image = np.load(image_file).astype(float)
    cell = np.arange(image.size).reshape(image.shape)
    tail = np.r_[cell[:-1].ravel(), cell[:, :-1].ravel()]
    head = np.r_[cell[1:].ravel(), cell[:, 1:].ravel()]
    # The package takes the edges as compressed sparse rows.
    order = np.argsort(tail, kind="stable")
    first_edge = tail[order].searchsorted(np.arange(image.size + 1)).astype(np.uint32)
    neighbour = head[order].astype(np.uint32)
    start = time.perf_counter()
    # The package's own function for denoising crashes in version 0.1.4. This one has the same model.
    component, level = cp_d1_ql1b(
        image.ravel(),
        np.ones(1),
        first_edge,
        neighbour,
        edge_weights=float(penalty),
        verbose=0,
        max_num_threads=1,
        **_TIGHT_TOLERANCES,
    )
    print(time.perf_counter() - start)
    np.save(output, np.ravel(level)[component])


if __name__ == "__main__":
    main(*sys.argv[1:])
