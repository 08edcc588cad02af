"""Continue a stopped run from its checkpoint, on any number of ranks.

The run keeps its options, except for --max-steps and --time-limit. A flag under
"solving" replaces the earlier value, so the defaults listed there apply only
where the earlier run used them too. The run goes on writing to CHECKPOINT,
unless --checkpoint names another file.

If the run's folder has been moved or copied, the run reads its inputs from the
new folder and writes its outputs there.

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
    """Return the flags of all kinds of job that name a file which a resumed run reads again."""
    by_key = {}
    for kind in all_kinds().values():
        for flag in kind.setting_flags:
            if flag.needed_on_resume:
                by_key[flag.key] = flag
    return list(by_key.values())


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `resume` to its parser, and mark it as a verb that saves on a signal."""
    parser.add_argument("checkpoint_file", metavar="CHECKPOINT", help="the checkpoint of the stopped run")
    parser.add_argument(
        "--graph",
        metavar="FILE",
        help="the new path of the graph, image or block model, if it has moved (default: the path stored in "
        "the checkpoint)",
    )
    for flag in _input_flags():
        parser.add_argument(
            flag.long_name,
            dest=flag.key,
            metavar="FILE",
            help=f"the new path of {flag.reads}, if the run was started with {flag.long_name} and that file "
            "has moved",
        )
    arguments.add_ranks(parser)
    arguments.add_json_and_quiet(parser)
    arguments.add_flags(parser, "solving", flags.SOLVING)
    parser.set_defaults(is_stoppable=True)


def _load_resumed_run(args: argparse.Namespace, watch: Watch, claims: ExitStack) -> Run:
    """Read the checkpoint, apply the command's flags to the stored job, and load that job. Collective."""
    from mpiflow.jobs import driver

    earlier = driver.read_earlier_run(args.checkpoint_file, watch)
    kind = earlier.request.kind
    settings = dict(earlier.request.settings)
    accepted_keys = {flag.key for flag in kind.setting_flags}
    for flag, _ in flags.given_flags(_input_flags(), vars(args)):
        if flag.key not in accepted_keys:
            raise InputError(
                f"{args.checkpoint_file} is of `{kind.name}`, which does not take {flag.long_name}"
            )
    if args.output:
        # In `segment` and `pit`, -o names the mask or the pit, so a user may expect the same here.
        own_outputs = kind.outputs(settings)
        if own_outputs and format_named(args.output) not in (None, "hdf5"):
            raise InputError(
                f"{args.output}: -o names the HDF5 result here. To write {own_outputs[0].role} elsewhere, "
                f"repeat the `{kind.name}` command with the new -o, --checkpoint and --resume"
            )
    settings |= flags.absolute_values(_input_flags(), vars(args))
    changes = {"settings": settings, "use_up_graph": True, **driver.changes_for_graph(watch.team, args.graph)}
    return driver.resume(earlier, watch, claims, flags.options_of(flags.SOLVING, vars(args)), **changes)


def run(args: argparse.Namespace) -> int:
    """Continue the job in the checkpoint, and return the exit status. Collective."""
    # A stop may come before the checkpoint has told the kind of job, so the base class reports early stops.
    return running.execute(args, _load_resumed_run, Kind())
