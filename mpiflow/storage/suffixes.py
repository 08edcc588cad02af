"""Telling which format a file's name promises, so that no output gets a name that would mislead."""

from collections.abc import Sequence
from pathlib import Path

from mpiflow.errors import InputError
from mpiflow.storage import FilePath

COMPRESSED = (".gz", ".bz2", ".xz")  # the compressions in which mpiflow can write text
_SUFFIXES_SHOWN = 5  # the most suffixes that an error message suggests
_SUFFIXES = {
    "dimacs": [".max", ".dimacs", ".inp", ".gr"],
    "solution": [".sol"],
    "metis": [".graph", ".metis", ".mgraph"],
    "mtx": [".mtx", ".mm"],
    "edgelist": [".e", ".el", ".edges", ".edgelist"],
    "table": [".csv", ".tsv"],
    "text": [".txt", ".log"],
    "npz": [".npz"],
    "hdf5": [".h5", ".hdf5", ".hdf"],
    "parquet": [".parquet"],
    "npy": [".npy"],
    "zarr": [".zarr"],
    "tiff": [".tif", ".tiff"],
    "nifti": [".nii"],
    "png": [".png"],
    "picture": [".svg", ".svgz", ".pdf", ".eps", ".ps", ".jpg", ".jpeg", ".webp", ".gif"],
    # These promise well-known formats other than the ones above.
    "other": """
        .xlsx .xlsm .xls .ods .docx .doc .pptx .rtf .json .jsonl .ndjson .geojson .xml .html .htm .yaml .yml
        .toml .graphml .gml .gexf .dot .gv .net .lgf .tntp .bbk .adjlist .dxf .dwg .shp .gpkg .kml .stl .obj
        .ply .vtk .vti .vtu .gslib .upit .prec .omf .bmf .dm .mat .pkl .pickle .feather .arrow .orc .avro .pq
        .db .sqlite .nc .n5 .nrrd .nhdr .mha .mhd .dcm .mrc .mgz .hdr .img .bmp .zip .tar .tgz .7z .zst .lz4
    """.split(),
}
_FORMAT_OF_SUFFIX = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes}
_TEXT_FORMATS = ("dimacs", "solution", "metis", "mtx", "edgelist", "table", "text")
# The other formats that may be written under a format's suffixes: an edge list is a table, and both are text.
_ALSO_ALLOWED = {
    "text": _TEXT_FORMATS,
    "table": ("edgelist",),
    "edgelist": ("table",),
    "dimacs": ("solution",),
}


def split_suffix(path: FilePath) -> tuple[str, str]:
    """Return a path's format suffix and its compression suffix in lower case, such as (".csv", ".gz").

    Either may be empty.
    """
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    compression = ""
    if suffixes and suffixes[-1] in COMPRESSED:
        compression = suffixes.pop()
    suffix = suffixes[-1] if suffixes else ""
    return suffix, compression


def format_named(path: FilePath) -> str | None:
    """Return the format that a name promises, or None if its suffix means nothing in particular."""
    return _FORMAT_OF_SUFFIX.get(split_suffix(path)[0])


def check_suffix(path: FilePath, role: str, formats: Sequence[str]) -> None:
    """Raise an InputError if a path's suffix promises something other than one of the `formats`.

    An unknown suffix promises nothing, but a compression suffix needs a text format. `role` names the file in
    the message.
    """
    suffix, compression = split_suffix(path)
    named = format_named(path)
    fitting = set(formats)
    if named is not None:
        fitting &= {named, *_ALSO_ALLOWED.get(named, ())}
    if compression:
        fitting &= set(_TEXT_FORMATS)
    if fitting:
        return
    choices = [one for name in formats for one in _SUFFIXES[name]]
    suggestion = " or ".join(choices[:_SUFFIXES_SHOWN])
    raise InputError(f"{path}: {role} is not written as {suffix}{compression}: end its name in {suggestion}")
