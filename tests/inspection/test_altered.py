"""`verify` rejects a result in which any dataset or bound has changed."""

import shutil

import h5py
import numpy as np
import pytest
from projects import run_in_process

import mpiflow
from mpiflow.inspection.checker import VerificationError


def alter(file, name):
    if name in file.attrs:
        file.attrs[name] += 1
    elif file[name].dtype.kind in "bS":
        last = tuple(np.subtract(file[name].shape, 1))
        file[name][last] = b"other" if file[name].dtype.kind == "S" else not file[name][last]
    else:
        file[name][0] = 7 if file[name][0] != 7 else 8


@pytest.mark.parametrize(
    "job",
    [
        "solve grid.h5 --largest",
        "solve grid.h5 --cut-only",
        "solve network.max --max-steps 1",
        "levels grid.h5",
        "track network.max --updates day.csv --cuts",
    ],
)
def test_every_dataset_and_bound(job, project):
    mpiflow.Graph.from_grid(np.ma.array([[9, 0.5, -9, 0]], mask=[[0, 0, 0, 1]]), 2).save("grid.h5")
    run_in_process(f"{job} -o r.h5")
    run_in_process(f"verify {job.split()[1]} r.h5", status=0)
    names = ["value", "lower_bound", "upper_bound"]
    with h5py.File("r.h5") as file:
        file.visititems(lambda name, one: names.append(name) if getattr(one, "size", 0) else None)
    for name in names:
        shutil.copy("r.h5", "altered.h5")
        with h5py.File("altered.h5", "r+") as file:
            alter(file, name)
        with pytest.raises(VerificationError):
            run_in_process(f"verify {job.split()[1]} altered.h5")
            pytest.fail(f"the altered {name} passes")
