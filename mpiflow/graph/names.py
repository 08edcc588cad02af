"""Names of vertices: making one of those that are the same, and doubting those that may be no vertex.

All collective. Everything here looks at the distinct names only, so it costs little whatever the format.
"""

import unicodedata
from collections.abc import Callable

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.graph.ids import id_text, normal_name, plain_name, renumber
from mpiflow.parallel.route import Route, look_up, owners
from mpiflow.parallel.team import Team

_SUSPECTS = {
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


def _in_form(names: Array, form: Callable[[str], str]) -> Array:
    """Only names with padding, or letters beyond ASCII, go through `form`."""
    is_odd = names.view(np.uint8).reshape(-1, names.itemsize).max(axis=1) > 127
    odd = np.flatnonzero(is_odd | (np.strings.strip(names) != names))
    texts = (form(name.decode(errors="surrogateescape")) for name in names[odd].tolist())
    formed = np.array([text.encode(errors="surrogateescape") for text in texts], "S")
    names = names.astype(np.result_type(names, formed))
    names[odd] = formed
    return names


def unified(team: Team, ids: Array, pieces: list[Array], keep_spelling: bool = False) -> Array:
    """Given a share of the `ids`, and `pieces` of vertex numbers, make one vertex of all spellings of a name.

    Returns the new share, and renumbers the pieces. Names lose their padding and get composed accents; with
    `keep_spelling`, only if two of them then become one. Odd spaces change only in that case.
    """
    for form in (normal_name, plain_name) if ids.dtype.kind == "S" else ():
        numbers = [_in_form(ids, form)]
        if not team.any(np.any(numbers[0] != ids)):
            continue
        new_ids, offsets = renumber(team, numbers), team.offsets(len(ids))
        if team.sum(len(new_ids)) < offsets[-1] or form is normal_name and not keep_spelling:
            ids, number = new_ids, numbers[0].astype(np.int64)
            for k in range(team.max(len(pieces))):
                new = look_up(team, offsets, number, pieces[k] if k < len(pieces) else number[:0])
                pieces[k : k + 1] = [narrowed(new)] * (k < len(pieces))
    return ids


def doubts_about(team: Team, ids: Array) -> list[str]:
    """Given a share of the ids: what a user should look at."""
    if ids.dtype.kind != "S":
        return []
    folded, doubts = (
        _in_form(np.strings.lower(ids), lambda name: unicodedata.normalize("NFKC", name).casefold()),
        [],
    )
    for meaning, words in _SUSPECTS.items():
        for name in sum(team.gather(ids[np.isin(folded, words)][:1].tolist()), [])[:1]:
            doubts.append(f"{id_text(name)!r} is read as a vertex, but may {meaning}: if so, delete it")
    if team.any(np.any(folded != ids)) and (twins := _twins(team, ids, folded)):
        doubts.append(f"{twins[0]!r} and {twins[1]!r} differ only in case, and are read as two vertices")
    return doubts


def _twins(team: Team, ids: Array, folded: Array) -> list[str]:
    """Two names with the same folded form, if there are any."""
    numbers = [folded]
    offsets = team.offsets(len(renumber(team, numbers)))
    if offsets[-1] == team.sum(len(ids)):
        return []
    arrived = np.sort(Route(team, owners(offsets, numbers[0])).send(numbers[0].astype(np.int64)))
    shared = -team.max(-arrived[1:][arrived[1:] == arrived[:-1]].min(initial=offsets[-1]))
    return list(map(id_text, sum(team.gather(ids[numbers[0] == shared].tolist()), [])))
