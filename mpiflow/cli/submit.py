"""Submit a SLURM job that checkpoints before its time limit, requeues itself and resumes.

Submitting the same command again continues an unfinished run.

example:
  mpiflow submit network.max -o result.h5 --nodes 4 --ntasks-per-node 32 --time 2h --dry-run
"""

import argparse
import os
from pathlib import Path

from mpiflow.cli import arguments, display
from mpiflow.cluster import script
from mpiflow.errors import InputError
from mpiflow.run.options import Options

_SECONDS_BETWEEN_CHECKPOINTS = 900.0


def add_job(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the job").add_argument
    add("--ntasks-per-node", type=arguments.positive, default=1, metavar="N")
    add(
        "--time",
        type=arguments.duration,
        default=3600.0,
        metavar="T",
        help="of one run of the job (default: 1h)",
    )
    add("--account")
    add("--slurm-partition", metavar="NAME")
    add("--job-name", default="mpiflow", metavar="NAME")
    add("--log", metavar="FILE", help="default: mpiflow-JOBID.log")
    add("--module", action="append", default=[], metavar="NAME", help="load this first; may be repeated")
    add("--launcher", metavar="COMMAND", help="default: srun, with --mpi=pmi2 for the bundled MPICH")
    add(
        "--sbatch",
        action="append",
        default=[],
        metavar="OPTION",
        help="as in --sbatch=--mem=8G; may be repeated",
    )
    add("--dry-run", action="store_true", help="print the script and submit nothing")


def resources(args: argparse.Namespace, nodes: int, tasks: int | None = None) -> script.Resources:
    return script.Resources(
        nodes,
        min(args.ntasks_per_node, tasks or args.ntasks_per_node),
        args.time,
        args.job_name,
        args.account,
        args.slurm_partition,
        args.log,
        args.module,
        args.launcher,
        [f"--ntasks={tasks}"] * bool(tasks) + args.sbatch,
    )


def hand_in(args: argparse.Namespace, text: str) -> None:
    display.show(text.rstrip("\n") if args.dry_run else f"Submitted batch job {script.submit(text)}")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("graph", metavar="GRAPH")
    parser.add_argument("--nodes", type=arguments.positive, default=1, metavar="N")
    parser.add_argument("--max-requeues", type=arguments.count, default=10, metavar="N", help="default: 10")
    parser.add_argument(
        "--warning-time",
        type=arguments.duration,
        metavar="T",
        help="stop this long before the limit (default: 5m, or a quarter of --time if that is less)",
    )
    add_job(parser)
    parser.set_defaults(passed_on=arguments.add_solving(parser) + arguments.add_reading(parser))


def run(args: argparse.Namespace) -> None:
    args.output = os.path.abspath(args.output or f"{Path(args.graph).stem}.result.h5")
    args.checkpoint = os.path.abspath(args.checkpoint or f"{os.path.splitext(args.output)[0]}.checkpoint.h5")
    args.checkpoint_every = (
        _SECONDS_BETWEEN_CHECKPOINTS if args.checkpoint_every is None else args.checkpoint_every
    )
    options = Options(**arguments.solving_options(args))
    command = ["solve", os.path.abspath(args.graph), "--resume", *arguments.repeated(args, args.passed_on)]
    # A run that has reached --max-steps would only stop again.
    max_requeues = args.max_requeues if options.max_steps is None else 0
    text = script.requeueing_script(resources(args, args.nodes), command, args.warning_time, max_requeues)
    if not args.dry_run:
        from mpiflow.parallel.team import Team
        from mpiflow.run.checkpoint import Checkpoints

        if not os.path.isfile(args.graph):
            raise InputError(f"{args.graph}: No such file")
        Checkpoints(Team(), options, args.graph)
    hand_in(args, text)
