"""Denoise an image by cut pursuit on one thread, and print the seconds. Runs in an environment without
mpiflow."""

import sys
import time

import numpy as np
from pycut_pursuit.cp_d1_ql1b import cp_d1_ql1b

_TIGHT = {"cp_dif_tol": 1e-8, "cp_it_max": 100, "pfdr_dif_tol": 1e-10}


def main(image_file: str, penalty: str, output: str) -> None:
    image = np.load(image_file).astype(float)
    cell = np.arange(image.size).reshape(image.shape)
    tail, head = np.r_[cell[:-1].ravel(), cell[:, :-1].ravel()], np.r_[cell[1:].ravel(), cell[:, 1:].ravel()]
    order = np.argsort(tail, kind="stable")
    edges = (
        tail[order].searchsorted(np.arange(image.size + 1)).astype(np.uint32),
        head[order].astype(np.uint32),
    )
    start = time.perf_counter()
    # The package's own function for denoising crashes in version 0.1.4. This one has the same model.
    piece, level = cp_d1_ql1b(
        image.ravel(), np.ones(1), *edges, edge_weights=float(penalty), verbose=0, max_num_threads=1, **_TIGHT
    )
    print(time.perf_counter() - start)
    np.save(output, np.ravel(level)[piece])


if __name__ == "__main__":
    main(*sys.argv[1:])
