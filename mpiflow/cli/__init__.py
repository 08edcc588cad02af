"""The command line.

Each kind of job is a verb, which `running` runs. Every other verb is a module in `verbs`, with the functions
`configure` and `run`. All import their numerical libraries late, so that help comes at once.
"""

import argparse
import atexit
import gc
import importlib
import inspect
import logging
import os
import pkgutil
import sys
import traceback
from collections.abc import Sequence

import mpiflow
from mpiflow.cli import first_use, running, verbs
from mpiflow.cli.arguments import Parser
from mpiflow.errors import InputError, MpiflowError
from mpiflow.jobs.registry import all_kinds
from mpiflow.parallel import launch, runtime, signals, steps


def _parser() -> argparse.ArgumentParser:
    parser = Parser(prog="mpiflow", description=str(mpiflow.__doc__).splitlines()[0], allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"mpiflow {mpiflow.__version__}")
    subparsers = parser.add_subparsers(dest="verb", metavar="VERB", required=True)

    def add_verb(name: str, documented: object) -> argparse.ArgumentParser:
        description, separator, examples = str(inspect.getdoc(documented)).partition("\nexample")
        subparser = subparsers.add_parser(
            name,
            help=description.splitlines()[0],
            description=description,
            epilog=separator.lstrip() + examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        # A verb that is stoppable saves its work on a signal. One that needs no ranks runs in one process.
        subparser.set_defaults(is_stoppable=False, needs_ranks=True)
        return subparser

    for name, kind in all_kinds().items():
        running.configure(kind, add_verb(name, kind))
    for found in pkgutil.iter_modules(verbs.__path__):
        module = importlib.import_module(f"{verbs.__name__}.{found.name}")
        module.configure(subparser := add_verb(found.name, module))
        subparser.set_defaults(run=module.run)
    return parser


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Further names after `--graph` are shards. argparse cannot know, since a positional may follow
    instead."""
    parser = _parser()
    args, others = parser.parse_known_args(arguments)
    if others and args.verb == "resume" and args.graph and not any(word.startswith("-") for word in others):
        names = [args.graph, args.checkpoint_file, *others]
        if arguments.index(args.checkpoint_file) < arguments.index(others[0]) - 1:
            args.graph = [args.graph, *others]
        else:
            args.graph, args.checkpoint_file = names[:-1], names[-1]
    elif others:
        parser.parse_args(arguments)
    return args


def _run(arguments: Sequence[str]) -> int:
    args = _parse(arguments)
    ranks, under_shell = getattr(args, "launch_ranks", None), steps.is_under_shell()
    if not args.needs_ranks or under_shell and args.verb == "info" and not ranks:
        if runtime.rank():
            return 0  # the first task does it for all
        steps.leave()
    elif steps.is_interactive() or under_shell and args.verb == "scale" and not args.measure:
        steps.leave()
    if ranks and runtime.launched_size() > 1 and ranks != runtime.launched_size():
        raise InputError(
            f"-n asks for {ranks} rank(s), but the launcher has started {runtime.launched_size()}"
            + f". {steps.HOW_TO_START}" * under_shell
        )
    if ranks and ranks > 1 == runtime.launched_size():
        return launch.run_ranks(ranks, arguments, stoppable=args.is_stoppable)
    if signals.FLAGS_VARIABLE in os.environ:
        signals.die_with_parent()
    if args.is_stoppable:
        signals.listen()  # before the slow imports, during which a signal would kill the rank
        if runtime.rank() == 0:
            first_use.start_second_compiler()
    runtime.world(patient=not (under_shell or steps.replaced_a_shell()))
    if args.needs_ranks:
        first_use.announce_compiling()
    runtime.unlink_shared_memory()
    status = int(args.run(args) or 0)
    if status == 0 == runtime.rank():
        signals.report_success()
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # The imports make many objects and no garbage; collecting among them takes a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    logging.basicConfig(format="mpiflow: %(message)s")
    try:
        return _run(sys.argv[1:] if arguments is None else arguments)
    except MpiflowError as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _fail("standard output was closed", 1)
    except MemoryError:
        return _fail("out of memory: use more nodes (`mpiflow info` estimates the need)", 1)
    except SystemExit as request:
        if not request.code and "mpi4py.MPI" not in sys.modules:  # --help or --version
            raise
        return _fail(f"exited early with status {request.code}", 1)
    except Exception as error:
        if os.environ.get("MPIFLOW_DEBUG"):
            traceback.print_exc()
        return _fail(f"internal error: {type(error).__name__}: {error} (MPIFLOW_DEBUG=1 shows where)", 1)


def _fail(message: str, status: int) -> int:
    """One message, and no rank left waiting."""
    together = runtime.all_ranks_arrive(2)
    if runtime.rank() == 0 or not together:
        where = "" if together else f"rank {runtime.rank()}: "
        print(f"mpiflow: {where}{message}", file=sys.stderr, flush=True)
    if not together:
        runtime.abort_job(status)
    return status
