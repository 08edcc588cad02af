"""Merging different spellings of a vertex's name, and warning of names that may be mistakes.

The names are examined after the vertices have been numbered. Only the distinct names are looked at, so this
costs little in any format.
"""

import unicodedata
from collections.abc import Callable

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.graph.ids import id_text, name_with_plain_spaces, normal_name, renumber
from mpiflow.parallel.route import Route, look_up, owners
from mpiflow.parallel.team import Team

# Names, in lower case, that are probably no vertices. Each key completes the warning "... but may".
_SUSPECT_NAMES = {
    "stand for a missing value": (
        b"na",
        b"null",
        b"none",
        b"nan",
        b"n/a",
        b"nat",
        b"(null)",
        b"<na>",
        b"\\n",
    ),
    "be a row or a column of totals": (b"total", b"totals", b"grand total", b"subtotal", b"sum", b"all"),
}


def _rewritten(names: Array, rewrite: Callable[[str], str]) -> Array:
    """Return a copy of `names` with `rewrite` applied to each name that is padded or is not ASCII."""
    is_beyond_ascii = names.view(np.uint8).reshape(-1, names.itemsize).max(axis=1) > 127
    chosen = np.flatnonzero(is_beyond_ascii | (np.strings.strip(names) != names))
    texts = (rewrite(name.decode(errors="surrogateescape")) for name in names[chosen].tolist())
    new_names = np.array([text.encode(errors="surrogateescape") for text in texts], "S")
    names = names.astype(np.result_type(names, new_names))
    names[chosen] = new_names
    return names


def _case_folded(name: str) -> str:
    """Return a name without differences of case, or of Unicode's compatibility forms."""
    return unicodedata.normalize("NFKC", name).casefold()


def _gathered(team: Team, names: Array) -> list[bytes]:
    """Return the few `names` of every rank in one list, in rank order. Collective."""
    return [name for of_rank in team.gather(names.tolist()) for name in of_rank]


def merge_spellings(team: Team, ids: Array, pieces: list[Array], keep_spelling: bool = False) -> Array:
    """Merge vertices whose names are spellings of one name, and return the new share of ids. Collective.

    `ids` is this rank's share of the ids. `pieces` holds arrays of vertex numbers, which are replaced in the
    list by the new numbers. Names lose their padding, and their accents are composed; with `keep_spelling`,
    that is done only if it merges two vertices. Unusual spaces become plain ones only if that merges two.
    """
    if ids.dtype.kind != "S":
        return ids
    for rewrite in (normal_name, name_with_plain_spaces):
        # `renumber` replaces the names in this list by their new vertex numbers.
        renumbered = [_rewritten(ids, rewrite)]
        if not team.any(np.any(renumbered[0] != ids)):
            continue
        new_ids = renumber(team, renumbered)
        old_offsets = team.offsets(len(ids))
        merges_vertices = team.sum(len(new_ids)) < old_offsets[-1]
        if merges_vertices or (rewrite is normal_name and not keep_spelling):
            ids, new_number = new_ids, renumbered[0].astype(np.int64)
            for k in range(team.max(len(pieces))):
                if k < len(pieces):
                    pieces[k] = narrowed(look_up(team, old_offsets, new_number, pieces[k]))
                else:  # This rank has run out of pieces, but must still answer the others.
                    look_up(team, old_offsets, new_number, new_number[:0])
    return ids


def doubts_about_names(team: Team, ids: Array) -> list[str]:
    """Return warnings about names that may be no vertex, or that differ only in case. Collective.

    `ids` is this rank's share of the ids. All ranks get the same warnings.
    """
    if ids.dtype.kind != "S":
        return []
    folded = _rewritten(np.strings.lower(ids), _case_folded)
    doubts = []
    for meaning, suspects in _SUSPECT_NAMES.items():
        found = _gathered(team, ids[np.isin(folded, suspects)][:1])
        if found:
            doubts.append(f"{id_text(found[0])!r} is read as a vertex, but may {meaning}: if so, delete it")
    if team.any(np.any(folded != ids)):
        twins = _names_differing_in_case(team, ids, folded)
        if twins:
            doubts.append(f"{twins[0]!r} and {twins[1]!r} differ only in case, and are read as two vertices")
    return doubts


def _names_differing_in_case(team: Team, ids: Array, folded: Array) -> list[str]:
    """Return one set of two or more names that have the same `folded` form, or an empty list. Collective."""
    renumbered = [folded]
    offsets = team.offsets(len(renumber(team, renumbered)))
    form_number, num_forms = renumbered[0], offsets[-1]
    if num_forms == team.sum(len(ids)):
        return []
    # Equal numbers meet on one rank, where sorting puts them side by side.
    arrived = np.sort(Route(team, owners(offsets, form_number)).send(form_number.astype(np.int64)))
    repeated = arrived[1:][arrived[1:] == arrived[:-1]]
    lowest_repeated = -team.max(-repeated.min(initial=num_forms))
    return list(map(id_text, _gathered(team, ids[form_number == lowest_repeated])))
