"""Time one run of `pit` for 20 revenue factors against a run on the values of each, on 3 million blocks.

The pits of the one run are compared with those of the 20, and so are those of the same run on three ranks.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet

from benchmarks.common import print_header, print_row, scratch_folder
from benchmarks.lattices import bauxite, deposit
from mpiflow.compiled.arrays import Array

_PERCENTAGES = range(50, 150, 5)  # the revenue factors
_MONEY = ["--revenue=revenue", "--processing=processing", "--mining=mining"]


def blocks_of(name: str) -> dict[str, Array]:
    """Return the columns of a mine, with revenues and costs that give its values at the factor 1.

    Mining ore costs as much as mining the usual waste, and processing it costs twice that.
    """
    values = (
        bauxite().repeat(2, 0).repeat(2, 1).repeat(2, 2) if name == "bauxite" else deposit((69, 208, 208))
    )
    z, y, x = np.indices(values.shape).reshape(3, -1)
    values = values.ravel().astype(np.int64)
    usual_cost, is_ore = -int(np.median(values[values < 0])), values > 0
    money = {
        "revenue": np.where(is_ore, values + 3 * usual_cost, 0),
        "processing": 2 * usual_cost * is_ore,
        "mining": np.where(is_ore, usual_cost, -values),
    }
    return {"x": x, "y": y, "z": z, **money}


def run_pit(columns: dict[str, Array], ranks: int, *flags: str) -> tuple[Array, Array]:
    """Run `pit` on a table. Return the column `pit`, and the seconds in all and without those for files.

    A run that had to compile kernels is repeated.
    """
    model, output = Path(scratch_folder(), "blocks.parquet"), Path(scratch_folder(), "pit.parquet")
    pyarrow.parquet.write_table(pyarrow.table(columns), model)
    command = [sys.executable, "-m", "mpiflow", "pit", model, "-o", output, f"-n={ranks}", "--json", *flags]
    seconds = {"compiling": 0.0}
    while "compiling" in seconds:
        seconds = json.loads(subprocess.run([*command, "--quiet"], capture_output=True, check=True).stdout)[
            "seconds"
        ]
    pit = pyarrow.parquet.read_table(output, columns=["pit"])["pit"].to_numpy()
    return pit, np.array([seconds["total"], seconds["total"] - seconds["read"] - seconds["write"]])


def main() -> None:
    """Print the ratios of the times for each mine, and exit if any pit differs."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["bauxite", "deposit"], help="default: %(default)s")
    parser.add_argument("--ranks", type=int, default=1, help="of the runs that are timed")
    args = parser.parse_args()
    factors = "--factors=" + ",".join(str(percentage / 100) for percentage in _PERCENTAGES)
    print_header("Mine", "Distinct pits", "Time / 20 runs", "Without reading and writing")
    for name in args.names:
        blocks = blocks_of(name)
        first_pit, seconds = run_pit(blocks, args.ranks, *_MONEY, factors)
        if not np.array_equal(run_pit(blocks, 3, *_MONEY, factors)[0], first_pit):
            sys.exit(f"{name}: the pits differ on three ranks")
        single_seconds = np.zeros(2)
        for number, percentage in enumerate(_PERCENTAGES, 1):
            gain = np.maximum(percentage * blocks["revenue"] - 100 * blocks["processing"], 0)
            columns = {axis: blocks[axis] for axis in "xyz"} | {"value": gain - 100 * blocks["mining"]}
            pit, taken = run_pit(columns, args.ranks)
            if not np.array_equal(pit == 1, (first_pit > 0) & (first_pit <= number)):
                sys.exit(f"{name}: the pits at {percentage}% differ")
            single_seconds += taken
        print_row([name, len(np.unique(first_pit[first_pit > 0])), *(seconds / single_seconds)])


if __name__ == "__main__":
    main()
