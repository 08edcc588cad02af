"""What the benchmarks share: the graphs, and running a worker on MPI ranks."""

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
from mpiflow.compiled.arrays import Array
from mpiflow.parallel.launch import launcher
from mpiflow.parallel.team import Team

KEPT_GRAPHS = "MPIFLOW_KEPT_GRAPHS"  # a folder in which benchmarks share the graphs that they generate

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
GRAPHS = CLASSICS | {name: (name, arcs) for name, arcs in APPLICATIONS.items()}


def graph_arguments(description: str | None, names: Iterable[str] = GRAPHS) -> argparse.ArgumentParser:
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
    return tempfile.TemporaryDirectory()


def scratch_folder() -> str:
    """It lasts as long as the process."""
    return _scratch().name


def graph_files(args: argparse.Namespace) -> Iterator[tuple[str, Path]]:
    for name in args.names:
        if args.graphs:
            yield name, args.graphs / f"{name}.h5"
            continue
        if name.startswith("real:"):
            from benchmarks.real_problems import folder_of

            yield name, folder_of(name.removeprefix("real:"))
            continue
        family, arcs = GRAPHS[name]
        options = [f"--arcs={int((args.arcs or arcs) * args.size)}", f"--seed={args.seed}"] + [
            "--shuffle"
        ] * args.shuffle
        path = Path(os.environ.get(KEPT_GRAPHS) or scratch_folder(), "".join([name, *options, ".h5"]))
        if not path.exists():
            command = [sys.executable, "-m", "mpiflow", "generate", family, str(path), *options, "-n", "2"]
            subprocess.run(command, check=True, stderr=subprocess.DEVNULL)
        yield name, path


class Arrays:
    """A rank's slice of a graph file, as the 64-bit arrays from which every solver starts."""

    def __init__(self, path: Path | str, team: Team | None = None) -> None:
        self.team = team or Team()
        with h5py.File(path) as file:
            share = self.team.share(len(file["tail"]))
            self.tail: Array = file["tail"][share].astype(np.int64)
            self.head: Array = file["head"][share].astype(np.int64)
            self.capacity: Array = file["capacity"][share].astype(np.int64)
            self.size, self.source, self.sink = (
                int(file.attrs[name]) for name in ("num_vertices", "source", "sink")
            )

    def graph(self) -> Graph:
        terminals = {"source": self.source, "sink": self.sink}
        return Graph.from_arcs(
            self.tail, self.head, self.capacity, **terminals, num_vertices=self.size, comm=self.team
        )


class Slab:
    """A rank's slab of a problem from `real_problems`, as the arrays that a user would pass."""

    def __init__(self, folder: Path | str, team: Team) -> None:
        weights = {path.stem: np.load(path, mmap_mode="r") for path in Path(folder).glob("*.npy")}
        share = team.share(len(weights["terminal"]))
        self.team, self.terminal, self.offsets = team, np.array(weights["terminal"][share]), None
        if "offsets" in weights:
            self.offsets = weights["offsets"].tolist()
            self.links: Any = [(np.inf, 0)] * len(self.offsets)
        elif weights["links"].ndim:
            self.links = [np.array(along[share]) for along in weights["links"]]
        else:
            self.links = int(weights["links"])

    def graph(self) -> Graph:
        return Graph.from_grid(self.terminal, self.links, neighbours=self.offsets, comm=self.team)


def arrays_in(path: Path | str, team: Team) -> Arrays | Slab:
    """Return this rank's part of a graph file, or of the folder of a real problem."""
    return Slab(path, team) if Path(path).is_dir() else Arrays(path, team)


def on_ranks(ranks: int, module: str, *arguments: Any) -> Any:
    """Run a module and return the JSON that it prints."""
    command, environment = launcher(ranks) if ranks > 1 else ([], None)
    command += [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def answer(team: Team, value: Any) -> None:
    """A worker's side of `on_ranks`."""
    if team.rank == 0:
        print(json.dumps(value), flush=True)


def print_row(cells: Iterable[Any]) -> None:
    texts = (
        f"{cell:.3g}"
        if isinstance(cell, float) and cell < 100
        else f"{cell:.0f}"
        if isinstance(cell, float)
        else str(cell)
        for cell in cells
    )
    print("| " + " | ".join(texts) + " |", flush=True)


def print_header(*titles: str) -> None:
    print_row(titles)
    print("|" + "---|" * len(titles))


def geometric_means(rows: list[list[float]]) -> list[float]:
    return [statistics.geometric_mean(column) for column in zip(*rows, strict=True)]
