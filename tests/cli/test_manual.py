"""Everything in the README, the manual, the examples and the help that needs no cluster."""

import importlib
import re
import runpy
import shlex
import shutil
import sys
import textwrap

import maxflow
import numpy as np
import pytest
from shell import MPIFLOW, ROOT, mpiflow, run

from mpiflow.cli import VERBS
from mpiflow.parallel.launch import launcher

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def examples(here):
    shutil.copytree(ROOT / "examples", here, dirs_exist_ok=True)


def blocks(page, language):
    found = re.findall(rf"(?ms)^ *```{language}\n(.*?)^ *```", page.read_text())
    return "".join(map(textwrap.dedent, found))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")], ids=lambda page: page.name)
def test_commands(page):
    on_small_graphs = re.sub(r"--arcs \de[6-9]", "--arcs 1e4", blocks(page, "sh"))
    run(["bash", "-e", "-o", "pipefail", "-c", on_small_graphs])


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python(page):
    run([sys.executable, "-c", blocks(page, "python")])


def test_links():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


def test_the_examples_in_the_help():
    mpiflow("solve", "network.max", "-o", "result.h5", "--max-steps", 1, status=75)
    for verb in VERBS:
        for example in re.findall(
            r"(?m)^  mpiflow (.*)", importlib.import_module(f"mpiflow.cli.{verb}").__doc__
        ):
            run([*MPIFLOW, *shlex.split(example)])


def test_segmenting_an_image(here):
    command, variables = launcher(2)
    output = run([*command, sys.executable, "segment_image.py"], **variables).stdout
    assert float(output.partition("%")[0]) > 99
    assert (here / "segmented.png").exists()


def test_link_failures():
    output = run([sys.executable, "link_failures.py", "network.max"]).stdout
    assert output == "losing the arc from 4 to 6 costs 18 of 23\n"


def test_the_mine_pit(capsys):
    example = runpy.run_path("mine_pit.py")
    pit, worth = example["pit"], example["worth"]
    block = np.arange(worth.size).reshape(worth.shape)
    above = np.pad(block, ((0, 0), (1, 1), (1, 1)), "edge")[:-1]
    tail = np.tile(block[1:].ravel(), 9)
    head = np.concatenate([above[:, y : y + 40, x : x + 40].ravel() for y in range(3) for x in range(3)])
    assert not np.any(pit.flat[tail] & ~pit.flat[head])
    ore, waste, source, sink = block[worth > 0], block[worth < 0], worth.size, worth.size + 1
    arcs = np.r_[tail, 0 * ore + source, waste], np.r_[head, ore, 0 * waste + sink]
    capacity = np.r_[0 * tail + worth.clip(0).sum(), worth[worth > 0], -worth[worth < 0]]
    solver = maxflow.Graph[int]()
    solver.add_nodes(sink + 1)
    solver.add_edges(*arcs, capacity, 0 * capacity)
    solver.add_tedge(source, 10**9, 0), solver.add_tedge(sink, 0, 10**9)
    assert f"profit of {worth.clip(0).sum() - solver.maxflow()}\n" in capsys.readouterr().out


def test_the_road_table():
    output = run([sys.executable, "road_table.py"]).stdout
    assert output == "2100 vehicles an hour\nfull: Mill to Ford, 900\nfull: Bridge to Motorway, 1200\n"
