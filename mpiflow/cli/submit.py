"""Submit a SLURM job that checkpoints before its time limit, requeues itself and resumes.

Submitting the same command again continues an unfinished run. With `levels`, `segment` or `pit` before
the file, the job runs that verb. For the last two, -o is the mask or the pit, and --result the usual result.

examples:
  mpiflow submit pit blocks.csv -o pit.csv --slope 45 --nodes 2 --dry-run
  mpiflow submit network.max -o result.h5 --nodes 4 --ntasks-per-node 32 --time 2h --dry-run
"""

import argparse
import dataclasses
import importlib
import math
import os
import re
from collections.abc import Callable
from pathlib import Path

from mpiflow.cli import arguments, display, model_flags
from mpiflow.cluster import script
from mpiflow.errors import InputError, MpiflowError
from mpiflow.run.options import Options

_SECONDS_BETWEEN_CHECKPOINTS = 900.0
_OF_MODELS = ("segment", "pit")


def _job_time(text: str) -> float:
    seconds = arguments.duration(text)
    if text.strip().replace(".", "").isdecimal() and seconds >= 60:
        display.say(
            f"mpiflow: warning: --time {text} is seconds here, though minutes to SLURM: the job gets "
            f"{math.ceil(seconds / 60)} minutes. Write {text}m for minutes, or {text}s"
        )
    return seconds


def _slurm_seconds(options: list[str]) -> float | None:
    """The limit of a --time among the options for sbatch, which overrides ours. A bare number is minutes
    there."""
    given = [option.removeprefix("--time=") for option in options if option.startswith("--time=")]
    if not given or given[-1].lower() in ("unlimited", "infinite", "-1"):
        return None
    if not re.fullmatch(r"[\d:-]+", given[-1]):
        raise InputError(f"--sbatch=--time={given[-1]} is not a time that SLURM reads, such as 90 or 1:30:00")
    try:
        return arguments.duration(given[-1] + "m" * given[-1].isdecimal())
    except argparse.ArgumentTypeError as error:
        raise InputError(f"--sbatch=--time: {error}") from None


def add_job(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the job").add_argument
    add("--ntasks-per-node", type=arguments.positive, default=1, metavar="N")
    add(
        "--time",
        type=_job_time,
        default=3600.0,
        metavar="T",
        help="of one run of the job: 90m, 2h, 1:30:00, 1-12:00 (default: 1h)",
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
        _slurm_seconds(args.sbatch) or args.time,
        args.job_name,
        args.account,
        args.slurm_partition,
        args.log,
        args.module,
        args.launcher,
        [f"--ntasks={tasks}"] * bool(tasks) + args.sbatch,
    )


def hand_in(
    args: argparse.Namespace,
    job: script.Resources,
    size: tuple[int, ...] | None,
    write: Callable[[script.Resources], str],
) -> None:
    """`size` is the graph's vertices and arcs, if known, and a lattice's offsets."""
    from mpiflow.cluster import memory

    plain = text = write(job)
    known = memory.Size(size[0], size[1] * (2 if args.undirected else 1), *size[2:]) if size else None
    needed, request = (memory.needed(job, known), memory.request(job, known)) if known else (0, "")
    warning = f"mpiflow: warning: the job needs about {display.size(needed)} of memory a node"
    if needed > memory.asked(job):
        display.say(
            f"{warning}, but asks for {display.size(memory.asked(job))}: ask for more, or for more nodes"
        )
    if needed and not memory.is_chosen(job):
        text = write(dataclasses.replace(job, sbatch_options=[*job.sbatch_options, request]))
    if args.dry_run:
        display.show(text.rstrip("\n"))
        return
    try:
        number = script.submit(text)
    except MpiflowError:
        if text == plain:
            raise
        # Some sites forbid --mem, or do not tell SLURM what their nodes have.
        number = script.submit(plain)
        display.say(f"{warning}, and sbatch refused {request}: it gets the default, and may not fit")
    display.show(f"Submitted batch job {number}")


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_graph(parser)
    parser.add_argument("--nodes", type=arguments.positive, default=1, metavar="N")
    parser.add_argument("--max-requeues", type=arguments.count, default=10, metavar="N", help="default: 10")
    parser.add_argument(
        "--warning-time",
        type=arguments.duration,
        metavar="T",
        help="stop this long before the limit (default: 5m, or a quarter of --time if that is less)",
    )
    add_job(parser)
    parser.add_argument(
        "--result", metavar="RESULT.h5", help="with segment or pit: write the flow and the cut too"
    )
    parser.set_defaults(
        passed_on=arguments.add_solving(parser) + arguments.add_reading(parser),
        of_verbs={
            "levels": arguments.add_weights(parser),
            "segment": model_flags.add_segmenting(parser),
            "pit": model_flags.add_mining(parser),
        },
    )


def _verb_of(args: argparse.Namespace) -> str:
    """Takes it off the names. A file of the same name stays a shard."""
    first, *others = arguments.names_of(args.graph)
    verb = first if others and first in args.of_verbs and not os.path.isfile(first) else "solve"
    if verb != "solve":
        args.graph = others if others[1:] else others[0]
    if verb in _OF_MODELS and not args.output:
        raise InputError(f"`submit {verb}` needs -o, for its {'mask' if verb == 'segment' else 'pit'}")
    if verb not in _OF_MODELS and args.result:
        raise InputError(
            "--result belongs to `submit segment` and `submit pit`: name a graph's result with -o"
        )
    for other, actions in args.of_verbs.items():
        if other != verb and (words := arguments.repeated(args, actions)):
            raise InputError(f"{words[0].partition('=')[0]} belongs to `mpiflow submit {other} FILE`")
    return verb


def _as_parsed(command: list[str]) -> argparse.Namespace:
    """Refuses now the flags that the job would refuse."""
    importlib.import_module(f"{__package__}.{command[0]}").configure(parser := argparse.ArgumentParser())
    own, foreign = parser.parse_known_args(command[1:])
    if foreign:
        raise InputError(f"`{command[0]}` does not take {foreign[0].partition('=')[0]}")
    return own


def _size_of_model(verb: str, own: argparse.Namespace, ranks: int) -> tuple[int, int, int]:
    """Refuses now the files that the job would refuse."""
    from mpiflow.models.origins import module_of

    settings = model_flags.settings_of(verb, own)
    cells, offsets = module_of(verb).size_of(own.graph, settings, ranks, [own.output, own.checkpoint])
    return cells, 0, offsets


def run(args: argparse.Namespace) -> None:
    from mpiflow.formats.sizes import peek_size
    from mpiflow.graph.checks import LEVELS_TO_A_CUT
    from mpiflow.parallel.team import Team
    from mpiflow.run.checkpoint import Checkpoints
    from mpiflow.text.shards import find_shards, is_there

    verb = _verb_of(args)
    args.output = os.path.abspath(
        args.output
        or f"{Path(arguments.stem_of(args.graph)).stem}.{'levels' if verb == 'levels' else 'result'}.h5"
    )
    args.checkpoint = os.path.abspath(args.checkpoint or f"{os.path.splitext(args.output)[0]}.checkpoint.h5")
    args.checkpoint_every = (
        _SECONDS_BETWEEN_CHECKPOINTS if args.checkpoint_every is None else args.checkpoint_every
    )
    options = Options(**arguments.solving_options(args))
    graph = list(map(os.path.abspath, arguments.names_of(args.graph)))
    command = [
        verb,
        *graph,
        "--resume",
        *arguments.repeated(args, args.passed_on + args.of_verbs.get(verb, [])),
    ]
    command += [f"--result={os.path.abspath(args.result)}"] if args.result else []
    # A run that has reached --max-steps would only stop again.
    max_requeues = args.max_requeues if options.max_steps is None else 0
    job = resources(args, args.nodes)

    def write(job: script.Resources) -> str:
        return script.requeueing_script(job, command, args.warning_time, max_requeues)

    write(job)  # refuses what a script cannot hold, before any file is looked at
    has_many_files = job.option("array") and any("%a" in word for word in command)
    own = _as_parsed(command)
    size: tuple[int, ...] | None = None
    of_levels = verb == "levels" or args.nested or args.factors
    if of_levels:
        options.check_for_levels()
    if verb not in _OF_MODELS:
        if not args.dry_run and not has_many_files:
            find_shards(Team(), args.graph)
            Checkpoints(Team(), options, args.graph)
            if args.weights:
                find_shards(Team(), args.weights)
        size = peek_size(args.graph)
    elif not has_many_files and (not args.dry_run or is_there(args.graph)):
        size = _size_of_model(verb, own, args.nodes * args.ntasks_per_node)
    if size and of_levels:
        size = (LEVELS_TO_A_CUT * size[0], LEVELS_TO_A_CUT * size[1], *size[2:])
    hand_in(args, job, size, write)
