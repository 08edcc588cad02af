"""Telling what mpiflow wrote into an HDF5 file from what somebody else added.

mpiflow overwrites a file only if it wrote all of it. So each file lists its own contents in an attribute. In
such lists, an attribute is named `holder@name`, or `@name` if it belongs to the file itself.
"""

import json
import re

import h5py

CONTENTS = "contents"  # the attribute in which a file lists what it was written with

# What both the results of a single cut and the files of levels hold.
_COMMON_TO_RESULTS = """
    @status @value @lower_bound @upper_bound @method @steps @ranks @peak_rank_bytes @finisher_ranks @seconds
    @options @versions @graph_fingerprint @input @graph_origin @grid_shape vertex_id flow
"""
# Files from early releases do not list their contents. For each kind of file, these regular expressions,
# separated by white space, match all that those releases wrote.
_UNLISTED_CONTENTS = {
    "graph": r"""
        @num_vertices @source @sink @first_id tail head capacity vertex_id
        bands offsets present terminal_weights weights_of weights(/\d+)?
    """,
    "partition": "@method @parts @links @cut_links @imbalance part vertex_id",
    "mask": "mask mask@spacing mask@element_size_um",
    "result": f"""
        {_COMMON_TO_RESULTS} @acyclic @largest source_side excess cut_arcs capacity mask
        history(/(seconds|phase|steps|lower_bound|upper_bound))?
        series(/(epoch|value|lower_bound|upper_bound|steps|seconds|source_side))?
    """,
    "levels": f"""
        {_COMMON_TO_RESULTS} @scale @scales @weight_scale @exact numerator denominator level weight flow_scale
        breakpoints(/(numerator|denominator|level|size|cut))?
    """,
    "checkpoint": """
        @phase @steps @finished @graph_fingerprint @facts_checksum facts flow previous_flow capacity excess
        source_side guess label parent flip_row flip_vertex fate piece shift stretch supply weight
    """,
}


def contents_of(file: h5py.File) -> list[str]:
    """Return the names of all groups, datasets, links and attributes in a file, except `CONTENTS`.

    An attribute is named `holder@name`, or `@name` if it belongs to the file itself.
    """
    names = [f"@{name}" for name in file.attrs if name != CONTENTS]

    def note(name: str, link: object) -> None:
        names.append(name)
        if isinstance(link, h5py.HardLink):
            names.extend(f"{name}@{attribute}" for attribute in file[name].attrs)

    file.visititems_links(note)
    return names


def foreign_content(file: h5py.File) -> list[str]:
    """Return the names of the groups, datasets, links and attributes in a file that mpiflow did not write."""
    names, kind = contents_of(file), file.attrs.get("kind")
    if not isinstance(kind, str) or "format_version" not in file.attrs:
        # The file is not mpiflow's, so even an attribute named like the list of contents is foreign.
        if CONTENTS in file.attrs:
            names.append(f"@{CONTENTS}")
        return names
    if CONTENTS in file.attrs:
        written = set(json.loads(file.attrs[CONTENTS]))
        return [name for name in names if name not in written]
    if kind not in _UNLISTED_CONTENTS:
        return names
    pattern = "|".join(["@kind", "@format_version", *_UNLISTED_CONTENTS[kind].split()])
    return [name for name in names if not re.fullmatch(pattern, name)]
