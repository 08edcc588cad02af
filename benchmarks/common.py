"""What the benchmarks share: their graphs, the running of a worker on MPI ranks, and Markdown tables."""

import argparse
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpiflow import Graph
from mpiflow.compiled.arrays import Array, release_memory
from mpiflow.parallel.launch import launcher
from mpiflow.parallel.team import Team
from mpiflow.run.watch import reset_peak

# This environment variable names a folder in which benchmarks share the graphs that they generate.
KEPT_GRAPHS = "MPIFLOW_KEPT_GRAPHS"

# The classic test graphs by their short names, each with its family and its usual number of arcs.
CLASSICS = {
    "photo": ("segmentation2d", 5.2e6),
    "volume": ("segmentation3d", 6.9e6),
    "social": ("power-law", 8.0e6),
    "bipartite": ("bipartite", 2.1e6),
    "rmf-wide": ("rmf-wide", 1.3e6),
    "rmf-long": ("rmf-long", 1.3e6),
    "levels": ("levels", 0.8e6),
    "mesh": ("mesh", 2.0e6),
}
# The families that imitate applications, each with its usual number of arcs.
APPLICATIONS = {
    "seeded": 4.7e6,
    "seeded-26": 6.7e6,
    "scribbles": 7.7e6,
    "expansion": 1.1e6,
    "layered": 2.3e6,
    "surface": 4.2e6,
    "pit": 7.4e6,
    "roads": 2.5e6,
    "two-points": 2.0e6,
    "evacuation": 3.6e6,
    "matching": 2.5e6,
    "dense-group": 5.1e6,
    "line": 2.0e6,
}
# The family of `mpiflow generate` and the usual number of arcs, for every short name.
GRAPHS = CLASSICS | {name: (name, arcs) for name, arcs in APPLICATIONS.items()}


def graph_arguments(description: str | None, names: Iterable[str] = GRAPHS) -> argparse.ArgumentParser:
    """Return a parser with the arguments that `graph_files` reads. `names` are the default graphs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "names",
        nargs="*",
        default=list(names),
        metavar="NAME",
        help="of graphs, or real:NAME for one of real_problems.py; default: %(default)s",
    )
    parser.add_argument(
        "--graphs", type=Path, metavar="FOLDER", help="take NAME.h5 from here instead of generating it"
    )
    parser.add_argument(
        "--size", type=float, default=1, help="of the generated graphs, relative to the usual"
    )
    parser.add_argument("--arcs", type=float, help="of every generated graph, in place of the usual")
    parser.add_argument("--shuffle", action="store_true", help="number their vertices at random")
    parser.add_argument("--seed", type=int, default=0)
    return parser


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory:
    """Return this process's one temporary directory, which the cache keeps from being deleted."""
    return tempfile.TemporaryDirectory()


def scratch_folder() -> str:
    """Return the path of a temporary folder that lasts as long as this process."""
    return _scratch().name


def graph_files(args: argparse.Namespace) -> Iterator[tuple[str, Path]]:
    """Yield the name and the path of each graph that the command line asks for, and make it if necessary.

    The path leads to an HDF5 file, or for a name like `real:noisy` to a folder of arrays.
    """
    for name in args.names:
        if args.graphs:
            yield name, args.graphs / f"{name}.h5"
        elif name.startswith("real:"):
            from benchmarks.real_problems import folder_of  # late, because that module imports this one

            yield name, folder_of(name.removeprefix("real:"))
        else:
            yield name, _generated_file(name, args)


def _generated_file(name: str, args: argparse.Namespace) -> Path:
    """Return the HDF5 file of one of `GRAPHS`. Generate it, unless one with the same options exists."""
    family, usual_arcs = GRAPHS[name]
    num_arcs = int((args.arcs or usual_arcs) * args.size)
    options = [f"--arcs={num_arcs}", f"--seed={args.seed}"]
    if args.shuffle:
        options.append("--shuffle")
    path = Path(os.environ.get(KEPT_GRAPHS) or scratch_folder(), "".join([name, *options, ".h5"]))
    if not path.exists():
        command = [sys.executable, "-m", "mpiflow", "generate", family, str(path), *options, "-n", "2"]
        subprocess.run(command, check=True, stderr=subprocess.DEVNULL)
    return path


class ArcArrays:
    """A rank's slice of the arcs in an HDF5 file, as the 64-bit arrays from which every solver starts.

    Without a `team`, this process holds all arcs.
    """

    def __init__(self, path: Path | str, team: Team | None = None) -> None:
        self.team = team or Team()
        with h5py.File(path) as file:
            own_arcs = self.team.share(len(file["tail"]))
            self.tail: Array = file["tail"][own_arcs].astype(np.int64)
            self.head: Array = file["head"][own_arcs].astype(np.int64)
            self.capacity: Array = file["capacity"][own_arcs].astype(np.int64)
            self.num_vertices = int(file.attrs["num_vertices"])
            self.source = int(file.attrs["source"])
            self.sink = int(file.attrs["sink"])

    def graph(self) -> Graph:
        """Build a new graph from the arrays. Collective."""
        return Graph.from_arcs(
            self.tail,
            self.head,
            self.capacity,
            source=self.source,
            sink=self.sink,
            num_vertices=self.num_vertices,
            comm=self.team,
        )


class GridArrays:
    """A rank's slab of a problem from `real_problems`, as the arrays that a user would pass."""

    def __init__(self, folder: Path | str, team: Team) -> None:
        weights = {path.stem: np.load(path, mmap_mode="r") for path in Path(folder).glob("*.npy")}
        own_layers = team.share(len(weights["terminal"]))
        self.team = team
        self.terminal = np.array(weights["terminal"][own_layers])
        self.offsets = None
        if "offsets" in weights:  # a mine, whose links are infinite and one-way
            self.offsets = weights["offsets"].tolist()
            self.links: Any = [(np.inf, 0)] * len(self.offsets)
        elif weights["links"].ndim:
            self.links = [np.array(along_axis[own_layers]) for along_axis in weights["links"]]
        else:
            self.links = int(weights["links"])

    def graph(self) -> Graph:
        """Build a new graph from the arrays. Collective."""
        return Graph.from_grid(self.terminal, self.links, neighbours=self.offsets, comm=self.team)


def load_arrays(path: Path | str, team: Team) -> ArcArrays | GridArrays:
    """Return this rank's part of a graph file, or of the folder of a real problem."""
    return GridArrays(path, team) if Path(path).is_dir() else ArcArrays(path, team)


def run_on_ranks(ranks: int, module: str, *arguments: Any) -> Any:
    """Run a module on the given number of MPI ranks, and return the JSON value that it prints.

    A single rank is a plain process, which needs no launcher.
    """
    command, environment = launcher(ranks) if ranks > 1 else ([], None)
    command += [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def print_answer(team: Team, value: Any) -> None:
    """Print a worker's result on rank 0 as a line of JSON, for the process that started the worker."""
    if team.rank == 0:
        print(json.dumps(value), flush=True)


def barrier(team: Team) -> None:
    """Wait until all ranks have arrived, by making a reduction whose result nobody needs. Collective."""
    team.max(0)


def release_freed_memory() -> None:
    """Return to the system all memory that this process has freed."""
    release_memory(2**62)  # it does nothing unless told that many array entries were freed


def reset_peak_memory() -> None:
    """Release freed memory, and make Linux count this process's peak anew from what is still resident."""
    release_freed_memory()
    reset_peak()


def _cell_text(cell: Any) -> str:
    """Return a cell's text. A float gets three significant digits, or no decimals if it is 100 or more."""
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.3g}" if cell < 100 else f"{cell:.0f}"


def print_row(cells: Iterable[Any]) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(_cell_text, cells)) + " |", flush=True)


def print_header(*titles: str) -> None:
    """Print the titles of a Markdown table's columns, and the rule below them."""
    print_row(titles)
    print("|" + "---|" * len(titles))


def geometric_means(rows: list[list[float]]) -> list[float]:
    """Return the geometric mean of each column of a table."""
    return [statistics.geometric_mean(column) for column in zip(*rows, strict=True)]
