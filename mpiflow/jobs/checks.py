"""The checks that every job passes before any work, whether it is new, resumed or only submitted."""

import os
from collections.abc import Sequence

from mpiflow.graph.constraints import NAMES
from mpiflow.jobs import flags
from mpiflow.jobs.kind import Request
from mpiflow.parallel.team import Team
from mpiflow.run.checkpoint import previous_path
from mpiflow.storage import Input, Output
from mpiflow.storage.claim import claim_file
from mpiflow.storage.outputs import check_outputs
from mpiflow.text.listing import files_exist

# The options that may differ between the ranks. The ranks decide together when to stop or save, whatever
# their own timers say, and each rank draws its own random moves.
_MAY_DIFFER = ("time_limit", "checkpoint_every", "seed")


def inputs_of(request: Request) -> list[Input]:
    """Return all files that a job reads. Its main input comes first, if it has one."""
    kind = request.kind
    main_input = [Input(kind.input_role, request.path, kind.input_suffixes)] if request.path else []
    return main_input + kind.inputs(request.settings) + flags.inputs_of(flags.RUNNING, request.given_options)


def outputs_of(request: Request) -> list[Output]:
    """Return all files that a job may write, including those that accompany its checkpoint."""
    options = request.options
    outputs = []
    if checkpoint := options.checkpoint:
        outputs += [
            Output("the checkpoint", checkpoint, ["hdf5"], is_checkpoint=True),
            Output("the previous checkpoint", previous_path(checkpoint), is_checkpoint=True),
            Output("the claim on the checkpoint", claim_file(checkpoint)),
        ]
    if options.output:
        outputs.append(Output("the result", options.output, ["hdf5"]))
    return outputs + request.kind.outputs(request.settings)


def main_input_exists(request: Request) -> bool:
    """Return whether the job names a graph, scan or mine, and that file or its shards exist."""
    if not request.path:
        return False
    return files_exist(request.path) if request.kind.takes_shards else os.path.exists(str(request.path))


def require_same_options(team: Team, request: Request) -> None:
    """Raise an InputError if the options are invalid on any rank, or differ between ranks. Collective."""
    with team.agreement():
        options = request.options
    values = options.stored()
    for name in ("cut_only", "acyclic", "largest"):
        values[name] = bool(getattr(options, name))
    # Paths are compared as they were given and not as absolute paths, since the ranks' folders may differ.
    for name in ("partition", "output", "checkpoint"):
        path = getattr(options, name)
        values[name] = os.path.normpath(path) if path else path
    team.require_same(**{name: values[name] for name in sorted(values) if name not in _MAY_DIFFER})


def check_settings(request: Request) -> None:
    """Raise an InputError if a job's flags make no sense together. This opens no file."""
    given = flags.given_values(flags.CONSTRAINING, request.settings)
    request.kind.check_constraints(request, [NAMES[kind] for kind in given])
    request.kind.check(request)


def check_job(team: Team, request: Request, other_inputs: Sequence[Input] = ()) -> None:
    """Raise an InputError if a job's flags or inputs are wrong, or an output is unsafe to write. Collective.

    `other_inputs` are further files that no output may replace.
    """
    require_same_options(team, request)
    with team.agreement():
        check_settings(request)
        outputs = outputs_of(request)
    check_outputs(team, outputs, [*inputs_of(request), *other_inputs])
    if not request.graph:
        request.kind.check_inputs(team, request)
