"""Rebuilding the request that a checkpoint stores, and comparing it with the request of a new command.

There are two ways to continue a run. `mpiflow resume` takes the whole request from the checkpoint
(`stored_request`). A command that is repeated with --resume brings its own request, which is merged with the
stored one (`merge_with_earlier`). Throughout, `earlier` is the stored request.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

from mpiflow.errors import InputError, warn
from mpiflow.graph.record import GraphRecord
from mpiflow.jobs import flags
from mpiflow.jobs.checks import main_input_exists
from mpiflow.jobs.kind import Request
from mpiflow.jobs.registry import all_kinds
from mpiflow.parallel.team import Team
from mpiflow.partition import PARTITIONERS
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.options import Options
from mpiflow.storage import FilePath
from mpiflow.storage.moves import Move, with_each_path
from mpiflow.text.listing import files_exist, name_of

# The options that say which answer is wanted. A command with --resume never inherits these.
_ANSWER_OPTIONS = ("gap", "largest", "acyclic", "cut_only")
# The options that say how to find the answer, or where to put it. A command with --resume that leaves one
# out inherits the earlier value, with a warning.
_INHERITED_OPTIONS = ("method", "seed", "partition", "noise", "output", "checkpoint_every")
# A message shows at most this many characters of a flag's value.
_MAX_SHOWN_CHARACTERS = 120


def _without_none(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings whose value is not None."""
    return {name: value for name, value in settings.items() if value is not None}


def _kind_and_settings(snapshot: Snapshot) -> tuple[str, dict[str, Any]]:
    """Return the name of the kind of job that wrote a checkpoint, and that job's settings."""
    facts = snapshot.facts
    origin = facts["graph_origin"]
    if job := facts.get("job"):
        return job["kind"], job["settings"]
    # Checkpoints of older releases do not describe their job, so it is inferred from their state.
    if "tracking" in facts:
        series = facts.get("series", {})
        settings = {
            "updates": series.get("updates"),
            "cuts": series.get("keep_cuts") or None,
            "steps_per_epoch": facts["tracking"]["steps_per_epoch"],
        }
        return "track", _without_none(settings)
    if "model" in origin:
        return origin["model"], _without_none(origin["settings"])
    if snapshot.is_of_levels:
        return "levels", {}
    return "solve", {}


def _follow_move(request: Request, found_at: FilePath) -> tuple[Any, ...]:
    """Update the paths of a stored request, in case its checkpoint has moved to `found_at` with its folder.

    Returns the main input's path, the settings, the options, and the `Move` that was applied to them.
    """
    kind, stored_options = request.kind, request.given_options
    reread_flags = [flag for flag in kind.setting_flags if flag.needed_on_resume]
    reread_paths = [needed.path for needed in flags.inputs_of(reread_flags, request.settings)]
    move = Move(stored_options["checkpoint"], found_at, [request.path or [], *reread_paths])

    def with_moved_paths(some_flags: Sequence[flags.Flag], values: Mapping[str, Any]) -> dict[str, Any]:
        moved = dict(values)
        for flag, value in flags.given_flags(some_flags, values):
            moved[flag.key] = flag.map_paths(value, move.output if flag.writes else move.input)
        return moved

    path = with_each_path(request.path, move.input) if request.path else request.path
    options = with_moved_paths(flags.SOLVING, stored_options)
    options["checkpoint"] = stored_options["checkpoint"]  # the resumed run names its checkpoint itself
    return path, with_moved_paths(kind.setting_flags, request.settings), options, move


def stored_request(team: Team, snapshot: Snapshot, found_at: FilePath) -> Request:
    """Return the request of the job that wrote the checkpoint at `found_at`. Collective.

    If the checkpoint's folder has moved, the request's paths follow that move, and a warning says so. The
    request's `given_options` are in their stored form, which `Options.resumed` takes.
    """
    name, settings = _kind_and_settings(snapshot)
    if name not in all_kinds():
        raise InputError(
            f"{found_at} is the checkpoint of `mpiflow {name}`, which this release does not have"
        )
    kind = all_kinds()[name]
    origin = snapshot.facts["graph_origin"]
    path = (snapshot.facts.get("job") or origin).get("path")
    stored = Request(kind, path, settings, snapshot.facts["options"], origin=origin)
    path, settings, options, move = team.broadcast(_follow_move(stored, found_at) if team.rank == 0 else ())
    if move.has_happened:
        clauses = [f"{found_at} has moved"]
        if path:
            clauses.append(f"{kind.input_role} is {name_of(path)}")
        outputs = flags.outputs_of(kind.setting_flags, settings) + flags.outputs_of([flags.RESULT], options)
        clauses += [f"{output.role} goes to {output.path}" for output in outputs]
        warn(team, "; ".join(clauses))
    return dataclasses.replace(stored, path=path, settings=settings, given_options=options)


def resumed_options(team: Team, snapshot: Snapshot, earlier: Request, changes: Mapping[str, Any]) -> Options:
    """Return the earlier run's options without its step and time limits, and with `changes`. Collective.

    A partition file that is gone, or was made for another number of ranks, is replaced by "auto".
    """
    stored = dict(earlier.given_options)
    earlier_ranks = snapshot.facts["ranks"]
    has_same_ranks = earlier_ranks == team.size
    partition = stored["partition"]
    is_usable = partition in PARTITIONERS or team.broadcast(has_same_ranks and files_exist(partition))
    if not is_usable:
        stored["partition"] = "auto"
        if "partition" not in changes:
            why = (
                "is no longer there" if has_same_ranks else f"is for {earlier_ranks} rank(s), not {team.size}"
            )
            warn(team, f"the partition {partition} {why}: the graph is partitioned anew")
    with team.agreement():
        return Options.resumed(stored, dict(changes))


def require_inputs(team: Team, request: Request, checkpoint: FilePath) -> None:
    """Raise an InputError if a file that a resumed job must read is missing. Collective.

    The message says which flag gives the file's new path. A job whose graph is in memory is not checked.
    """
    if request.graph:
        return
    if not team.broadcast(main_input_exists(request)):
        if request.path:
            problem = f"{name_of(request.path)}, is no longer there"
        else:
            problem = "which came from memory, is needed"
        raise InputError(
            f"{checkpoint}: its graph, {problem}: name it with --graph (in Python, pass `graph`)"
        )
    for flag, value in flags.given_flags(request.kind.setting_flags, request.settings):
        if not flag.needed_on_resume:
            continue
        for path in flag.paths(value):
            if not team.broadcast(os.path.exists(path)):
                raise InputError(
                    f"{checkpoint}: the file of {flag.reads}, {path}, is not there: "
                    f"name it with {flag.long_name}"
                )


def _flag_name(key: str) -> str:
    """Return the flag for the key of an option or setting, such as `--max-steps` for `max_steps`."""
    return f"--{key.replace('_', '-')}"


def _value_text(value: Any) -> str:
    """Format a flag's value for a message, and shorten it if it is long."""
    if value is None or value is False:
        return "not given"
    if value is True:
        return "given"
    if isinstance(value, list | tuple):
        text = ",".join(map(_value_text, value))
    elif isinstance(value, float):
        text = str(value).removesuffix(".0")
    else:
        text = str(value)
    return text if len(text) <= _MAX_SHOWN_CHARACTERS else f"{text[:_MAX_SHOWN_CHARACTERS]}..."


def _describe_changes(keys: Sequence[str], before: Mapping[str, Any], after: Mapping[str, Any]) -> str:
    """Return text that gives the old and new value of each of the `keys` that changed, or "" if none did."""
    clauses = []
    for key in keys:
        old, new = _value_text(before.get(key)), _value_text(after.get(key))
        if old != new:
            clauses.append(f"{_flag_name(key)} was {old} and is now {new}")
    return "; ".join(clauses)


def _require_compatible(earlier: Request, request: Request) -> None:
    """Raise an InputError if `request` cannot continue the `earlier` job.

    That is so if the earlier job had another goal, or if one of the kind's `fixed_keys` has changed.
    """
    kind, checkpoint = request.kind, request.options.checkpoint
    before = {**earlier.given_options, **earlier.settings}
    after = {**request.options.stored(), **request.settings}
    if earlier.goal not in kind.resumable_goals(request.settings):
        if earlier.kind is kind:
            keys = [flag.key for flag in kind.answer_flags if not flag.writes]
            cause = _describe_changes(keys, before, after)
        else:
            cause = f"it is of `{earlier.kind.name}`"
        raise InputError(
            f"{checkpoint} is the checkpoint of a run for {earlier.goal}, not for {request.goal}: {cause}"
        )
    if earlier.kind is kind:
        changed = _describe_changes(kind.fixed_keys, before, after)
        if changed:
            raise InputError(
                f"{checkpoint} is the checkpoint of a run that cannot go on with other flags: {changed}. "
                "Give the earlier flags, or start anew with --overwrite"
            )


def merge_with_earlier(team: Team, snapshot: Snapshot, earlier: Request, request: Request) -> Request:
    """Return the request of a command with --resume, merged with the one in its checkpoint. Collective.

    The command alone decides which answer is wanted, and sets the limits. Any other option that it leaves
    out keeps its `earlier` value, with a warning. Raises an InputError if the command cannot continue the
    earlier job.
    """
    _require_compatible(earlier, request)
    kind = request.kind
    changes = {name: getattr(request.options, name) for name in _ANSWER_OPTIONS}
    changes.update(request.given_options)
    if earlier.kind is not kind:
        changes.setdefault("output", None)  # a job must not replace the result of another kind of job
    merged = vars(resumed_options(team, snapshot, earlier, changes))
    # The class attributes of `Options` are the defaults, which need no warning.
    inherited = [
        name for name in _INHERITED_OPTIONS if name not in changes and merged[name] != getattr(Options, name)
    ]
    if inherited:
        flag_names = {flag.key: flag.long_name for flag in kind.option_flags}
        listed = ", ".join(
            f"{flag_names.get(name, _flag_name(name))} {_value_text(merged[name])}" for name in inherited
        )
        warn(team, f"the run keeps what this command leaves out: {listed}")
    return dataclasses.replace(request, given_options=merged | kind.implied_options(merged))


def has_same_outputs(earlier: Request, request: Request) -> bool:
    """Return whether the stored job and the new job would write the same answer to the same files."""
    before, after = earlier.given_options, request.options.stored()
    # Stored options leave out `largest` when it is False.
    same_options = all(
        before.get(name, False) == after.get(name, False) for name in (*_ANSWER_OPTIONS, "output")
    )
    return same_options and earlier.kind is request.kind and earlier.settings == request.settings


def _changed_problem_flags(earlier: Request, request: Request, graph: GraphRecord) -> str:
    """Return text that lists the problem flags which differ between two requests, with both values.

    `graph` is the new request's graph. The text is empty if no flag differs, or if the flags cannot be
    compared: the kinds of job differ, or the graph was built in memory.
    """
    is_built_in_memory = request.graph and not graph.origin
    if is_built_in_memory or earlier.kind is not request.kind:
        return ""
    before, after = dict(earlier.settings), dict(request.settings)
    if earlier.origin and graph.origin and "model" not in graph.origin:
        # The origin has the terminals themselves, where the flags may only name a file of them.
        for settings, origin in ((before, earlier.origin), (after, graph.origin)):
            settings.update({key: value for key, value in origin.items() if key != "format"})
    return _describe_changes([flag.key for flag in request.kind.problem_flags], before, after)


def mismatch_error(
    checkpoint: FilePath,
    snapshot: Snapshot,
    earlier: Request,
    request: Request,
    graph: GraphRecord,
    unordered_fingerprint: str,
) -> InputError:
    """Return the error for a `graph` that does not match its checkpoint, naming the likeliest cause.

    The cause is another order of the same arcs, or a changed flag, or else changed content of the files.
    `unordered_fingerprint` is the hash of `graph` that ignores the order of its arcs.
    """
    facts = snapshot.facts
    if facts.get("unordered_fingerprint") == unordered_fingerprint:
        return InputError(
            f"{checkpoint} is the checkpoint of the same arcs in another order. Arcs count through the "
            "ranks' slices, rank 0 first: give each rank a contiguous slice of one list, in the earlier order"
        )
    if changed := _changed_problem_flags(earlier, request, graph):
        return InputError(
            f"{checkpoint} is the checkpoint of another problem: {changed}. "
            "Give the earlier flags, or start anew with --overwrite"
        )
    is_model = "model" in graph.origin
    old_input = name_of(earlier.path) if earlier.path else "a graph in memory"
    suspects = [name_of(request.path) if request.path else "the given graph"]
    if is_model:
        suspects += [other.role for other in request.kind.inputs(request.settings)]
    elif isinstance(graph.origin.get("vertex_capacities"), str):
        suspects.append(graph.origin["vertex_capacities"])
    cause = f"the content of {' or of '.join(suspects)} differs"
    if "unordered_fingerprint" not in facts:
        # An older release wrote this checkpoint. That release ignored parts of the header of a scan or a
        # mine, and stored nothing that could reveal a mere reordering of the arcs.
        cause += ", or is now read as its header says" if is_model else ", if only in the order of the arcs"
    return InputError(
        f"{checkpoint} is the checkpoint of another graph: it was made from {old_input}, and {cause}"
    )
