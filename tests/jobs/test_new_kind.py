"""A kind of job that is defined in one place needs no other change."""

import os
from pathlib import Path

from shell import answer, mpiflow, run

# Python imports `sitecustomize` in every process, which stands in for a module in mpiflow/jobs/kinds.
TOY = '''
from mpiflow.jobs import flags
from mpiflow.jobs.kind import Kind
from mpiflow.jobs.registry import register


@register
class Narrows(Kind):
    """Count the stations before the narrowest pipe of a line."""

    name = "narrows"
    problem_flags = [flags.Flag("--widen", type=int, help="add so much to every pipe")]
    answer_flags = [flags.Flag("--count", writes="the count", formats=["text"], required=True)]

    def load(self, team, request):
        import numpy as np
        from mpiflow.graph.building import graph_from_arcs

        widths = np.loadtxt(request.path, int) + request.settings.get("widen", 0)
        tail = np.arange(len(widths))[team.share(len(widths))]
        return graph_from_arcs(team, tail, tail + 1, widths[tail], source=0, sink=len(widths))

    def deliver(self, job, request, result):
        from mpiflow.storage.publish import publish_in_order

        team = job.graph.team
        count = b"%d" % team.sum(result.source_side.sum())
        publish_in_order(team, request.settings["count"], [count] if team.rank == 0 else [])
'''


def test_it_runs_stops_resumes_and_submits(here):
    (here / "site").mkdir()
    (here / "site/sitecustomize.py").write_text(TOY)
    site = {"PYTHONPATH": os.pathsep.join(filter(None, [str(here / "site"), os.environ.get("PYTHONPATH")]))}
    Path("pipes.txt").write_text("9\n8\n7\n3\n8\n9\n")
    job = ["narrows", "pipes.txt", "--widen", 2, "--count"]
    assert "narrowest pipe" in mpiflow("--help", **site).stdout
    assert "needs that file" in mpiflow(*job, "pipes.txt", status=2, **site).stderr
    assert answer(*job, "run.txt", **site)["value"] == 5

    mpiflow(*job, "resumed.txt", "--max-steps", 0, status=75, **site)
    changed = [
        "narrows",
        "pipes.txt",
        "--count",
        "resumed.txt",
        "--checkpoint",
        "resumed.checkpoint.h5",
        "--resume",
    ]
    assert "--widen was 2" in mpiflow(*changed, status=2, **site).stderr
    assert "which this release does not have" in mpiflow("resume", "resumed.checkpoint.h5", status=2).stderr
    assert answer("resume", "resumed.checkpoint.h5", "-n", 2, **site)["value"] == 5

    script = mpiflow("submit", *job, "submitted.txt", "--launcher", "env", "--dry-run", **site).stdout
    run(["bash", "-c", script], **site)
    assert {Path(f"{name}.txt").read_text() for name in ("run", "resumed", "submitted")} == {"4"}
