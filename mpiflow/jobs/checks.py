"""The checks that every job passes before any work, whether it is new, resumed or only submitted."""

import os
from collections.abc import Sequence

from mpiflow.jobs import flags
from mpiflow.jobs.kind import Request
from mpiflow.parallel.team import Team
from mpiflow.run.checkpoint import previous_path
from mpiflow.storage import Input, Output
from mpiflow.storage.claim import claim_file
from mpiflow.storage.outputs import check_outputs
from mpiflow.text.listing import is_there

# Each rank may have its own value of these: the ranks decide together when to stop or save.
_MAY_DIFFER = ("time_limit", "checkpoint_every", "seed")


def inputs_of(request: Request) -> list[Input]:
    """Return all files that a job reads."""
    first = (
        [Input(request.kind.input_role, request.path, request.kind.input_suffixes)] if request.path else []
    )
    return first + request.kind.inputs(request.settings) + flags.inputs_of(flags.RUNNING, request.given)


def outputs_of(request: Request) -> list[Output]:
    """Return all files that a job writes."""
    outputs, options = [], request.options
    if checkpoint := options.checkpoint:
        outputs += [
            Output("the checkpoint", checkpoint, ["hdf5"], is_checkpoint=True),
            Output("the previous checkpoint", previous_path(checkpoint), is_checkpoint=True),
            Output("the claim on the checkpoint", claim_file(checkpoint)),
        ]
    if options.output:
        outputs.append(Output("the result", options.output, ["hdf5"]))
    return outputs + request.kind.outputs(request.settings)


def has_first_file(request: Request) -> bool:
    """Return whether the job's graph, scan or mine is there."""
    if not request.path:
        return False
    return is_there(request.path) if request.kind.takes_shards else os.path.exists(str(request.path))


def require_agreement(team: Team, request: Request) -> None:
    """Refuse options that are wrong on any rank, or that differ between the ranks. Collective."""
    with team.agreement():
        options = request.options
    values = options.stored() | {
        name: bool(getattr(options, name)) for name in ("cut_only", "acyclic", "largest")
    }
    for name in (
        "partition",
        "output",
        "checkpoint",
    ):  # as they were given, since the ranks' folders may differ
        values[name] = getattr(options, name) and os.path.normpath(getattr(options, name))
    team.require_same(**{name: values[name] for name in sorted(values) if name not in _MAY_DIFFER})


def check_job(team: Team, request: Request, other_inputs: Sequence[Input] = ()) -> None:
    """Refuse a job whose settings make no sense, or whose outputs would lose something. Collective."""
    require_agreement(team, request)
    with team.agreement():
        request.kind.check(request)
        outputs = outputs_of(request)
    check_outputs(team, outputs, [*inputs_of(request), *other_inputs])
    if not request.graph:
        request.kind.check_inputs(team, request)
