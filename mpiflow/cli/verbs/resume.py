"""Go on from a checkpoint, on any number of ranks.

The run keeps its options, but not --max-steps or --time-limit. If its folder has been moved or copied,
it finds its inputs in the new one, and writes there.

example:
  mpiflow resume result.checkpoint.h5 -n 3 --time-limit 10m
"""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from typing import TYPE_CHECKING

from mpiflow.cli import arguments, running
from mpiflow.errors import InputError
from mpiflow.jobs import flags
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.kind import Kind
from mpiflow.jobs.registry import all_kinds
from mpiflow.storage.suffixes import format_named

if TYPE_CHECKING:
    from mpiflow.jobs.driver import Run
    from mpiflow.run.watch import Watch


def _input_flags() -> list[Flag]:
    """Return the flags, of all kinds of job, that name a file which a resumed run reads again."""
    found = {
        flag.key: flag for kind in all_kinds().values() for flag in kind.setting_flags if flag.needed_again
    }
    return list(found.values())


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint_file", metavar="CHECKPOINT")
    parser.add_argument(
        "--graph", metavar="FILE", help="where the graph, scan or mine is now, if it has moved"
    )
    for flag in _input_flags():
        parser.add_argument(flag.long_name, dest=flag.key, metavar="FILE", help=f"where {flag.reads} are now")
    arguments.add_ranks(parser)
    arguments.add_showing(parser)
    arguments.add_flags(parser, "solving", flags.SOLVING)
    parser.set_defaults(is_stoppable=True)


def _resume(args: argparse.Namespace, watch: Watch, claims: ExitStack) -> Run:
    from mpiflow.jobs import driver

    earlier = driver.remember(args.checkpoint_file, watch)
    kind, settings = earlier.request.kind, dict(earlier.request.settings)
    for flag, _ in flags.with_values(_input_flags(), vars(args)):
        if flag.key not in (own.key for own in kind.setting_flags):
            raise InputError(
                f"{args.checkpoint_file} is of `{kind.name}`, which does not take {flag.long_name}"
            )
    if (
        args.output
        and (delivered := kind.outputs(settings))
        and format_named(args.output) not in (None, "hdf5")
    ):
        raise InputError(
            f"{args.output}: -o names the HDF5 result here. To write {delivered[0].role} elsewhere, "
            f"repeat the `{kind.name}` command with the new -o, --checkpoint and --resume"
        )
    settings |= flags.absolute_values(_input_flags(), vars(args))
    changes = {"settings": settings, "use_up_graph": True, **driver.with_graph(watch.team, args.graph)}
    return driver.resume(earlier, watch, claims, flags.options_of(flags.SOLVING, vars(args)), **changes)


def run(args: argparse.Namespace) -> int:
    return running.execute(args, _resume, Kind())
