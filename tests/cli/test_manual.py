"""Everything in the README, the manual, the examples and the help that needs no cluster."""

import re
import shlex
import shutil
import sys
import textwrap

import pytest
from shell import MPIFLOW, ROOT, mpiflow, run
from surface import VERBS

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


# Times, memory and the bounds on the way depend on the machine. Whether a run stopped or ended does not.
VARYING_LINE = re.compile(
    r"\d{4}-\d\d-\d\d |.* MiB a rank$| +[\d.]+ s: | +hint: |\+ includes | +auto +\d+\*? "
)
STOPPED = re.compile(r"between \d+ and \d+ \(stopped\)")


def steady_lines(output):
    output = output.partition("\n\n")[0]  # A study's causes and its verdict follow a blank line.
    return [STOPPED.sub("stopped", line) for line in output.splitlines() if not VARYING_LINE.match(line)]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "console")], ids=lambda page: page.name
)
def test_the_output_that_a_page_shows(page):
    for session in re.split(r"(?m)^\$ ", blocks(page, "console"))[1:]:
        command, _, shown = session.partition("\n")
        status = 75 if "(stopped)" in shown else 0
        printed = run(["bash", "-c", f"exec 2>&1; {command}"], status=status).stdout
        # Progress and messages are separate streams, whose order a launcher may change.
        assert sorted(steady_lines(printed)) == sorted(steady_lines(shown)), command


def test_links():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


def test_the_examples_in_the_help():
    mpiflow("solve", "network.max", "-o", "result.h5", "--max-steps", 1, status=75)
    for parser in VERBS.values():
        for example in re.findall(r"(?m)^  mpiflow (.*)", parser.epilog):
            run([*MPIFLOW, *shlex.split(example)])


def test_the_road_table():
    output = run([sys.executable, "road_table.py"]).stdout
    assert output == "2100 vehicles an hour\nfull: Mill to Ford, 900\nfull: Bridge to Motorway, 1200\n"
