"""The job that a checkpoint remembers, and how it compares with the one that is asked for now."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from mpiflow.errors import InputError, warn
from mpiflow.graph.record import GraphRecord
from mpiflow.jobs import flags
from mpiflow.jobs.checks import has_first_file
from mpiflow.jobs.kind import Request
from mpiflow.jobs.registry import all_kinds
from mpiflow.parallel.team import Team
from mpiflow.partition import PARTITIONERS
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.options import Options
from mpiflow.storage import FilePath
from mpiflow.storage.moves import Move, with_each_path
from mpiflow.text.listing import is_there, name_of

# The options that say which answer is wanted. The others say how to find it, or where to put it.
_OF_THE_ANSWER = ("gap", "largest", "acyclic", "cut_only")
_KEPT_IF_DROPPED = ("method", "seed", "partition", "noise", "output", "checkpoint_every")
_LONGEST_VALUE = 120  # characters of a setting that a message shows


def _without_none(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def _kind_and_settings(snapshot: Snapshot) -> tuple[str, dict[str, Any]]:
    """Return what a checkpoint says of its job. Older ones do not name it, but their state tells."""
    facts, origin = snapshot.facts, snapshot.facts["graph_origin"]
    if job := facts.get("job"):
        return job["kind"], job["settings"]
    if "model" in origin and "tracking" not in facts:
        return origin["model"], _without_none(origin["settings"])
    if "tracking" not in facts:
        return "levels" if snapshot.is_of_levels else "solve", {}
    series = facts.get("series", {})
    settings = {"updates": series.get("updates"), "cuts": series.get("keep_cuts") or None}
    return "track", _without_none(settings | {"steps_per_epoch": facts["tracking"]["steps_per_epoch"]})


def _followed(request: Request, found_at: FilePath) -> tuple[Any, ...]:
    """Return the first file, the settings and the options of a job, with their paths after any move."""
    kind, given = request.kind, request.given
    needed = flags.inputs_of([flag for flag in kind.setting_flags if flag.needed_again], request.settings)
    move = Move(given["checkpoint"], found_at, [request.path or [], *(one.path for one in needed)])

    def follow(some: list[flags.Flag], values: Mapping[str, Any]) -> dict[str, Any]:
        return dict(values) | {
            flag.key: flag.with_paths(value, move.output if flag.writes else move.input)
            for flag, value in flags.with_values(some, values)
        }

    path = request.path and with_each_path(request.path, move.input)
    options = follow(list(flags.SOLVING), given) | {"checkpoint": given["checkpoint"]}
    return path, follow(kind.setting_flags, request.settings), options, move


def remembered(team: Team, snapshot: Snapshot, found_at: FilePath) -> Request:
    """Return the job that wrote a checkpoint, with its files where they are now. Collective.

    Its `given` holds the options as they were stored, which `Options.resumed` takes.
    """
    name, settings = _kind_and_settings(snapshot)
    if name not in all_kinds():
        raise InputError(
            f"{found_at} is the checkpoint of `mpiflow {name}`, which this release does not have"
        )
    origin = snapshot.facts["graph_origin"]
    path = (snapshot.facts.get("job") or origin).get("path")
    stored = Request(all_kinds()[name], path, settings, snapshot.facts["options"], origin=origin)
    path, settings, given, move = team.broadcast(_followed(stored, found_at) if team.rank == 0 else ())
    if move.has_happened:
        kind = stored.kind
        written = flags.outputs_of(kind.setting_flags, settings) + flags.outputs_of([flags.RESULT], given)
        places = [f"{kind.input_role} is {name_of(path)}"] if path else []
        places += [f"{one.role} goes to {one.path}" for one in written]
        warn(team, "; ".join([f"{found_at} has moved", *places]))
    return dataclasses.replace(stored, path=path, settings=settings, given=given)


def resumed_options(team: Team, snapshot: Snapshot, earlier: Request, changes: Mapping[str, Any]) -> Options:
    """Return the earlier run's options without its limits, and with `changes`. Collective."""
    stored, ranks = dict(earlier.given), snapshot.facts["ranks"]
    partition = stored["partition"]
    is_usable = partition in PARTITIONERS or team.broadcast(ranks == team.size and is_there(partition))
    if not is_usable:
        stored["partition"] = "auto"
    if not is_usable and "partition" not in changes:
        why = "is no longer there" if ranks == team.size else f"is for {ranks} rank(s), not {team.size}"
        warn(team, f"the partition {partition} {why}: the graph is partitioned anew")
    with team.agreement():
        return Options.resumed(stored, dict(changes))


def require_inputs(team: Team, request: Request, checkpoint: FilePath) -> None:
    """Refuse to resume a job whose input files are gone, and say how to name them. Collective."""
    kind = request.kind
    if not request.graph and not team.broadcast(has_first_file(request)):
        where = (
            f"{name_of(request.path)}, is no longer there"
            if request.path
            else "which came from memory, is needed"
        )
        raise InputError(f"{checkpoint}: its graph, {where}: name it with --graph (in Python, pass `graph`)")
    for flag, value in [] if request.graph else flags.with_values(kind.setting_flags, request.settings):
        for path in flag.paths(value) if flag.needed_again else ():
            if not team.broadcast(os.path.exists(path)):
                raise InputError(
                    f"{checkpoint}: the file of {flag.reads}, {path}, is not there: "
                    f"name it with {flag.long_name}"
                )


def _flag_name(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _shown(value: Any) -> str:
    if value is None or value is False:
        return "not given"
    if value is True:
        return "given"
    if isinstance(value, list | tuple):
        text = ",".join(map(_shown, value))
    else:
        text = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."


def _changes(keys: list[str], before: Mapping[str, Any], after: Mapping[str, Any]) -> str:
    """Return a clause for each setting that differs, with both of its values."""
    pairs = ((key, _shown(before.get(key)), _shown(after.get(key))) for key in keys)
    return "; ".join(f"{_flag_name(key)} was {old} and is now {new}" for key, old, new in pairs if old != new)


def repeated(team: Team, snapshot: Snapshot, earlier: Request, request: Request) -> Request:
    """Return the job of a command with --resume, which found the checkpoint of `earlier`. Collective.

    The command says which answer is wanted. Other options that it leaves out stay as they were.
    """
    kind, checkpoint = request.kind, request.options.checkpoint
    before, after = {**earlier.given, **earlier.settings}, {**request.options.stored(), **request.settings}
    if earlier.goal not in kind.goes_on_from(request.settings):
        keys = [flag.key for flag in kind.answer_flags if not flag.writes]
        cause = _changes(keys, before, after) if earlier.kind is kind else f"it is of `{earlier.kind.name}`"
        raise InputError(
            f"{checkpoint} is the checkpoint of a run for {earlier.goal}, not for {request.goal}: {cause}"
        )
    if earlier.kind is kind and (changed := _changes(list(kind.fixed), before, after)):
        raise InputError(
            f"{checkpoint} is the checkpoint of a run that cannot go on with other flags: {changed}. "
            "Give the earlier flags, or start anew with --overwrite"
        )
    changes = {name: getattr(request.options, name) for name in _OF_THE_ANSWER} | dict(request.given)
    if earlier.kind is not kind:
        changes.setdefault("output", None)  # the other job's result is not this one's to replace
    given = vars(resumed_options(team, snapshot, earlier, changes))
    kept = [
        name for name in _KEPT_IF_DROPPED if name not in changes and given[name] != getattr(Options, name)
    ]
    if kept:
        names = {flag.key: flag.long_name for flag in kind.option_flags}
        listed = ", ".join(f"{names.get(name, _flag_name(name))} {_shown(given[name])}" for name in kept)
        warn(team, f"the run keeps what this command leaves out: {listed}")
    return dataclasses.replace(request, given=given | kind.implied_options(given))


def wants_the_same(earlier: Request, request: Request) -> bool:
    """Return whether resuming either job would deliver the same answer to the same files."""
    before, after = earlier.given, request.options.stored()
    same_options = all(
        before.get(name, False) == after.get(name, False) for name in (*_OF_THE_ANSWER, "output")
    )
    return same_options and earlier.kind is request.kind and earlier.settings == request.settings


def mismatch(
    checkpoint: FilePath,
    snapshot: Snapshot,
    earlier: Request,
    request: Request,
    graph: GraphRecord,
    unordered: str,
) -> InputError:
    """Return the error that says how a graph differs from the one whose checkpoint this is."""
    facts = snapshot.facts
    if facts.get("unordered_fingerprint") == unordered:
        return InputError(
            f"{checkpoint} is the checkpoint of the same arcs in another order. Arcs count through the "
            "ranks' slices, rank 0 first: give each rank a contiguous slice of one list, in the earlier order"
        )
    before, after = dict(earlier.settings), dict(request.settings)
    if earlier.origin and graph.origin and "model" not in graph.origin:
        # The origin has the terminals themselves, where the flags may only name a file of them.
        for settings, origin in ((before, earlier.origin), (after, graph.origin)):
            settings.update({key: value for key, value in origin.items() if key != "format"})
    if not request.graph or graph.origin:
        keys = [flag.key for flag in request.kind.problem_flags]
        if earlier.kind is request.kind and (changed := _changes(keys, before, after)):
            return InputError(
                f"{checkpoint} is the checkpoint of another problem: {changed}. "
                "Give the earlier flags, or start anew with --overwrite"
            )
    old, new = (name_of(path) if path else "a graph in memory" for path in (earlier.path, request.path))
    others = [one.role for one in request.kind.inputs(request.settings)] if "model" in graph.origin else []
    cause = f"the content of {' or of '.join([new if request.path else 'the given graph', *others])} differs"
    if "unordered_fingerprint" not in facts:
        # An earlier release wrote it, which ignored some of what the header of a scan or a mine says.
        cause += (
            ", or is now read as its header says"
            if "model" in graph.origin
            else ", if only in the order of the arcs"
        )
    return InputError(f"{checkpoint} is the checkpoint of another graph: it was made from {old}, and {cause}")
