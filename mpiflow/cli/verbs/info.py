"""Describe a file, or size a job before it is run.

Given a graph, a result, a checkpoint or a partition, this describes the file. For
a graph or a checkpoint, it also estimates how much memory a run needs.

Given a job, which is a verb such as segment or pit with its file and its flags,
this checks the job and sizes it within seconds, from headers and samples. It
says how much memory the job needs and how many of the ranks would work, and ends
with the command that submits the job. The job needs no -o here.

examples:
  mpiflow info network.max --ranks 64
  mpiflow info segment ring.png --threshold 128 --ranks 64 --node-memory 8G
"""

import argparse
import math
import os
import shlex
from typing import Any

from mpiflow.cli import any_job, arguments, display, running
from mpiflow.errors import InputError
from mpiflow.jobs import flags
from mpiflow.jobs.graph_files import reading_options
from mpiflow.jobs.kind import Kind
from mpiflow.jobs.values import memory_size, positive

_MANY_RANKS_PER_NODE = 128  # Few nodes have more cores, so a plan with more ranks on each gets a warning.


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `info` to its parser: its own, and those of every kind of job."""
    arguments.add_graph(
        parser,
        "file",
        "FILE",
        help="the file to describe, or a verb and then its input, as in `pit blocks.csv`. A table stored in "
        "many files (shards) may be a folder, a quoted pattern or several files",
    )
    parser.add_argument(
        "--ranks",
        type=positive,
        metavar="N",
        help="estimate the memory for a run on N ranks (default: the number of ranks that run this command)",
    )
    parser.add_argument(
        "--node-memory",
        type=memory_size,
        metavar="SIZE",
        help="for a job: the memory of one node, such as 256G. The answer then has the fewest nodes that fit",
    )
    parser.add_argument(
        "--ntasks-per-node",
        type=positive,
        metavar="N",
        help="for a job: the most ranks that one node may run (default: no limit)",
    )
    arguments.add_ranks(parser)
    arguments.add_json(parser)
    any_job.add_unlisted_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Print the facts about a file or a job, as a table or as JSON. Collective."""
    from mpiflow.formats.files import reading_line
    from mpiflow.inspection.describe import describe
    from mpiflow.parallel.team import Team

    team = Team.of(None)
    ranks = args.ranks or team.size
    kind, files = any_job.split_verb(arguments.names_of(args.file))
    if kind:
        with team.agreement():
            facts = _job_facts(kind, files, args, ranks) if team.rank == 0 else {}
        facts = team.broadcast(facts)
    else:
        facts = describe(team, args.file, _reading_options(files, args), ranks)
    if "input" in facts and not args.json:
        facts["input"] = reading_line(facts["input"])
    command = None if args.json else facts.pop("submit", None)
    display.print_facts(facts, args.json)
    if command:
        display.print_output(f"\n{command}")


def _reading_options(files: list[str], args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `read_graph` for a command without a verb, and refuse the flags of a job."""
    reading_names = [flag.long_name for flag in flags.READING]
    job_flags = [flag for of_kind in any_job.flags_by_kind(reading_names).values() for flag in of_kind]
    given = [flag.long_name for flag, _ in flags.given_flags(job_flags, vars(args))]
    if given or args.node_memory or args.ntasks_per_node:
        name = given[0] if given else "--node-memory" if args.node_memory else "--ntasks-per-node"
        raise InputError(f"{name} is for a job: put its verb before the file, as in `info solve FILE`")
    solve, _ = any_job.kind_and_files([])
    return reading_options(vars(any_job.parse_as_verb(solve, files, any_job.flag_arguments(solve, args))))


def _job_facts(kind: Kind, files: list[str], args: argparse.Namespace, ranks: int) -> dict[str, Any]:
    """Check a job, and return its size, its memory on `ranks` ranks, its nodes and its `submit` command."""
    from mpiflow.cluster import memory
    from mpiflow.jobs import checks, sizing
    from mpiflow.storage.outputs import require_folders

    if any_job.output_flag_of(kind) and not args.output:
        args.output = kind.default_output(files[0])
        while os.path.lexists(args.output):  # it may even be the input
            args.output = f"new-{args.output}"
    words = any_job.flag_arguments(kind, args)
    job_args = any_job.parse_as_verb(kind, files, words)
    if not getattr(job_args, "checkpoint", None):
        job_args.checkpoint_every = None  # `submit` supplies the checkpoint that this flag needs
    request = running.request_of(kind, job_args)
    sizing.check_without_writing(request)
    require_folders(checks.outputs_of(request))
    plan = sizing.plan_of(request)
    if not plan:
        raise InputError(
            f"{files[0]}: only reading all of it would tell its size. `mpiflow info FILE` does that, and a "
            "graph that is converted to .h5 can be sized at once"
        )
    plan = memory.with_fitting_groups(plan, ranks, 1, args.node_memory or math.inf)
    queued = plan.with_checkpoints()
    nodes, tasks = memory.fewest_nodes(queued, ranks, args.ntasks_per_node, args.node_memory)
    if nodes > ranks:
        reason = (
            "fit such nodes"
            if plan.is_within_limits(ranks)
            else "hold this job, since each has a limit of 2^30 cells or arcs"
        )
        display.print_message(f"mpiflow: warning: {ranks} rank(s) cannot {reason}, so this is for {nodes}")
        ranks = nodes
    if tasks > _MANY_RANKS_PER_NODE and not args.ntasks_per_node:
        display.print_message(
            f"mpiflow: warning: this puts {tasks} ranks on a node: if yours have fewer cores, pass "
            "--ntasks-per-node"
        )
    sizing.check_ranks(request, plan, ranks)
    # A name that starts with a hyphen would pass for a flag.
    names = [f"./{name}" if name.startswith("-") else name for name in files]
    placement = [f"--nodes={nodes}", f"--ntasks-per-node={tasks}"]
    if nodes * tasks > ranks:
        placement.append(f"--sbatch=--ntasks={ranks}")
    requested_bytes = memory.bytes_to_request(queued, nodes, tasks, ranks)
    if plan.task.ranks_per_copy > 1:  # `submit` would ask for a copy of the graph on every rank
        placement.append(f"--sbatch=--mem={math.ceil(requested_bytes / 2**20)}M")
    estimate, sample = plan.estimate(ranks), plan.sample
    return {
        "kind": kind.name,
        "format": sample.format,
        "sized_from": "all of the input" if sample.is_whole else "headers and samples",
        "vertices": sample.num_vertices,
        "arcs": sample.num_arcs,
        "ranks": ranks,
        "ranks_at_work": estimate.active_ranks,
        "estimated_memory_bytes": estimate.total_bytes,
        "estimated_memory_a_rank_bytes": estimate.rank_bytes,
        "nodes": nodes,
        "requested_memory_a_node_bytes": requested_bytes,
        "submit": shlex.join(["mpiflow", "submit", kind.name, *names, *words, *placement]),
    }
