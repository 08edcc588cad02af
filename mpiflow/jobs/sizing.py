"""Checking and sizing a job without doing its work, for `info`, `submit` and `scale`. Not collective."""

import os

from mpiflow.errors import InputError
from mpiflow.graph.constraints import NAMES
from mpiflow.inspection.estimate import Plan
from mpiflow.jobs import checks, flags
from mpiflow.jobs.kind import Request
from mpiflow.parallel.team import Team
from mpiflow.partition import PARTITIONERS
from mpiflow.partition.files import CHOICES_OF_PARTITION, check_partition
from mpiflow.storage.outputs import check_names
from mpiflow.text.shards import find_shards


def refuse_standard_input(request: Request) -> None:
    """Raise an InputError if a flag of the job names the standard input as its file."""
    for flag, value in flags.given_flags(request.kind.setting_flags, request.settings):
        if flag.reads and value == "-":
            raise InputError(f"a job has no standard input: name a file with {flag.long_name}")


def require_inputs(request: Request) -> None:
    """Raise an InputError if a file that the job reads does not exist."""
    if request.path and not checks.main_input_exists(request):
        find_shards(Team(), request.path)  # raises an error that says what is missing
    partition = request.options.partition
    if partition not in PARTITIONERS and not os.path.exists(partition):
        raise InputError(f"{partition}: No such file or directory; {CHOICES_OF_PARTITION}")
    for needed in checks.inputs_of(request)[1 if request.path else 0 :]:
        if not os.path.exists(str(needed.path)):
            raise InputError(f"{needed.path}: No such file or directory (the job needs it for {needed.role})")


def check_without_writing(request: Request) -> None:
    """Raise an InputError if a job's flags are wrong or its inputs are missing. No folder is touched."""
    refuse_standard_input(request)
    checks.check_settings(request)
    check_names(checks.outputs_of(request), checks.inputs_of(request))
    require_inputs(request)
    request.kind.check_inputs(Team(), request)


def plan_of(request: Request) -> Plan | None:
    """Return the plan from which a job's memory is estimated, or None if its input cannot be sampled.

    Raises an InputError for any fault that the sample shows.
    """
    sample = request.kind.sample(request)
    if not sample:
        return None
    request.kind.check_constraints(request, [NAMES[kind] for kind in sample.constraints])
    return Plan(sample, request.kind.task(request))


def check_ranks(request: Request, plan: Plan | None, ranks: int) -> None:
    """Raise an InputError if the job's partition file, or its size, rules out this number of ranks."""
    partition = request.options.partition
    if partition not in PARTITIONERS:
        check_partition(partition, ranks, plan.sample.num_vertices if plan and plan.sample.is_whole else None)
    if plan:
        in_one_group = plan.with_copies_on(0)  # as a batch runs if it must
        in_one_group.check_limits(ranks, f"{request.kind.input_role}")
