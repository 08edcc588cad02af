"""The command line: this module parses a command, starts its ranks, and turns errors into exit statuses.

- `running`: runs the verbs that are kinds of job, such as `solve`.
- `verbs/`: every other verb, as a module with the functions `configure` and `run`.
- `arguments`: the arguments that several verbs share.
- `any_job`: the arguments of the verbs that take a job of any kind.
- `slurm`: the flags that describe a SLURM job, and submitting such a job.
- `display`: progress, messages and JSON.
- `first_use`: announces and speeds up the compiling that a new installation needs.

All of them import numerical libraries only inside functions, so that `--help` is quick.
"""

import argparse
import atexit
import gc
import importlib
import inspect
import logging
import os
import pkgutil
import re
import sys
import traceback
from collections.abc import Sequence

import mpiflow
from mpiflow.cli import any_job, first_use, running, verbs
from mpiflow.cli.arguments import Parser
from mpiflow.errors import InputError, MpiflowError
from mpiflow.jobs.registry import all_kinds
from mpiflow.parallel import job_steps, launch, runtime, signals

_EXIT_FAILURE = 1
_EXIT_BAD_INPUT = 2
# The imports make many objects and no garbage, and at Python's default threshold, collecting among them takes
# a fifth of a short run. A larger value collects less often, but lets cyclic garbage hold its memory longer.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 100_000
# How long a failed rank waits for the others to fail too. A longer wait more often gives a single message
# for all ranks, but delays the abort when only one rank has failed.
_SECONDS_TO_FAIL_TOGETHER = 2


def _parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line, with a subparser for each verb."""
    parser = Parser(
        prog="mpiflow",
        description=str(mpiflow.__doc__).splitlines()[0],
        epilog="Run `mpiflow VERB --help` to see a verb's flags and an example.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mpiflow {mpiflow.__version__}")
    subparsers = parser.add_subparsers(dest="verb", metavar="VERB", required=True, help="what to do")

    def add_verb(name: str, documented: object) -> argparse.ArgumentParser:
        """Add and return a verb's subparser, whose help is the docstring of a kind of job or of a module.

        The docstring's first line appears in the list of verbs, and its examples appear after the flags.
        """
        description, separator, examples = str(inspect.getdoc(documented)).partition("\nexample")
        subparser = subparsers.add_parser(
            name,
            help=description.splitlines()[0],
            description=description,
            epilog=separator.lstrip() + examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        # A verb may override these. A stoppable verb saves its work on a signal, and a verb that needs no
        # ranks runs in one process.
        subparser.set_defaults(is_stoppable=False, needs_ranks=True)
        return subparser

    for name, kind in all_kinds().items():
        running.configure(kind, add_verb(name, kind))
    for found in pkgutil.iter_modules(verbs.__path__):
        module = importlib.import_module(f"{verbs.__name__}.{found.name}")
        subparser = add_verb(found.name, module)
        module.configure(subparser)
        subparser.set_defaults(run=module.run)
    return parser


def _with_negative_values_attached(arguments: Sequence[str]) -> list[str]:
    """Return the arguments with `--flag -5,3` as `--flag=-5,3`, since argparse takes -5,3 for a flag."""
    words: list[str] = []
    for word in arguments:
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.fullmatch(r"-[\d.]+[,eE][\d.,eE+-]+", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Parse a command line, and raise an InputError if it is wrong.

    argparse cannot place two kinds of file names, so this function does. One is the input of a job, if flags
    stand between it and its verb. The other is every shard after the first in `resume --graph A B`.
    """
    parser, arguments = _parser(), _with_negative_values_attached(arguments)
    args, extra = parser.parse_known_args(arguments)
    if not extra or any_job.add_late_files(args, extra):
        return args
    unknown_flags = [word for word in extra if word.startswith("-")]
    are_shards = args.verb == "resume" and args.graph and not unknown_flags
    if not are_shards:
        raise InputError(
            f"unrecognized arguments: {' '.join(unknown_flags or extra)} (see `mpiflow {args.verb} --help`)"
        )
    if arguments.index(args.checkpoint_file) < arguments.index(extra[0]) - 1:
        # The command reads `resume CHECKPOINT --graph A B`.
        args.graph = [args.graph, *extra]
    else:
        # The command reads `resume --graph A B CHECKPOINT`, and argparse took B for the checkpoint.
        args.graph = [args.graph, args.checkpoint_file, *extra[:-1]]
        args.checkpoint_file = extra[-1]
    return args


def _run(arguments: Sequence[str]) -> int:
    """Parse a command, run its verb, and return the exit status.

    With -n and no launcher, this process only starts the ranks, which each run the same command.
    """
    args = _parse(arguments)
    requested_ranks = getattr(args, "launch_ranks", None)  # not every verb takes -n
    # A command in a shell that `srun` started inherits the job step's variables, so it looks like a rank.
    # `job_steps.leave` drops those variables, and the command then runs as a lone process.
    under_shell = job_steps.is_under_shell()
    if not args.needs_ranks or (under_shell and args.verb == "info" and not requested_ranks):
        if runtime.rank() != 0:
            return 0  # the first task runs the command for all
        job_steps.leave()
    elif job_steps.is_interactive() or (under_shell and args.verb == "scale" and not args.measure):
        job_steps.leave()

    launched_ranks = runtime.launched_size()
    if requested_ranks and launched_ranks > 1 and requested_ranks != launched_ranks:
        message = f"-n asks for {requested_ranks} rank(s), but the launcher has started {launched_ranks}"
        if under_shell:
            message += f". {job_steps.HOW_TO_START}"
        raise InputError(message)
    if requested_ranks and requested_ranks > 1 and launched_ranks == 1:
        return launch.run_ranks(requested_ranks, arguments, stoppable=args.is_stoppable)
    return _run_as_rank(args, under_shell)


def _run_as_rank(args: argparse.Namespace, under_shell: bool) -> int:
    """Join the other ranks if there are any, run the verb in this process, and return its exit status.

    `under_shell` says that a shell inside a SLURM job step started this process. The step's other tasks may
    then never run the command, so the start of MPI gets a time limit.
    """
    if signals.FLAGS_VARIABLE in os.environ:  # another mpiflow process has started this rank
        signals.die_with_parent()
    if args.is_stoppable:
        signals.listen()  # before the slow imports, during which a signal would kill the rank
        if runtime.rank() == 0:
            first_use.start_second_compiler()
    runtime.world(may_wait_for_ever=not (under_shell or job_steps.replaced_a_shell()))
    if args.needs_ranks:
        first_use.announce_compiling()
    runtime.unlink_shared_memory()
    status = int(args.run(args) or 0)
    if status == 0 and runtime.rank() == 0:
        signals.report_success()
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `mpiflow` command with `arguments`, or else with `sys.argv`, and return its exit status.

    An error becomes a one-line message on stderr, and the status 2 for bad input or 1 for anything else.
    """
    # The ranks provide the parallelism, so threads in the libraries would only compete with them for cores.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # spares the last collection, when Python exits
    logging.basicConfig(format="mpiflow: %(message)s")
    try:
        return _run(sys.argv[1:] if arguments is None else arguments)
    except InputError as error:
        return _fail(str(error), _EXIT_BAD_INPUT)
    except MpiflowError as error:
        return _fail(str(error))
    except KeyboardInterrupt:
        return _fail("interrupted")
    except BrokenPipeError:
        # Python flushes stdout when it exits, which would raise the same error again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _fail("standard output was closed")
    except MemoryError:
        return _fail("out of memory: use more nodes (`mpiflow info` estimates the need)")
    except SystemExit as exit_request:
        if not exit_request.code and "mpi4py.MPI" not in sys.modules:  # --help or --version
            raise
        return _fail(f"exited early with status {exit_request.code}")
    except Exception as error:
        if os.environ.get("MPIFLOW_DEBUG"):
            traceback.print_exc()
        return _fail(f"internal error: {type(error).__name__}: {error} (MPIFLOW_DEBUG=1 shows where)")


def _fail(message: str, status: int = _EXIT_FAILURE) -> int:
    """Print an error message, make sure that no rank is left waiting, and return the exit `status`.

    If all ranks fail together, only rank 0 prints. Otherwise this rank prints, and aborts the whole job.
    """
    all_failed = runtime.all_ranks_arrive(_SECONDS_TO_FAIL_TOGETHER)
    if not all_failed:
        print(f"mpiflow: rank {runtime.rank()}: {message}", file=sys.stderr, flush=True)
        runtime.abort_job(status)
    elif runtime.rank() == 0:
        print(f"mpiflow: {message}", file=sys.stderr, flush=True)
    return status
