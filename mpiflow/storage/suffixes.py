"""Which format a file's name promises."""

from collections.abc import Sequence
from pathlib import Path

from mpiflow.errors import InputError
from mpiflow.storage import FilePath

COMPRESSED = (".gz", ".bz2", ".xz")  # mpiflow writes text with these
_SUFFIXES = {
    "dimacs": ".max .dimacs .inp .gr",
    "solution": ".sol",
    "metis": ".graph .metis .mgraph",
    "mtx": ".mtx .mm",
    "edgelist": ".e .el .edges .edgelist",
    "table": ".csv .tsv",
    "text": ".txt .log",
    "npz": ".npz",
    "hdf5": ".h5 .hdf5 .hdf",
    "parquet": ".parquet",
    "npy": ".npy",
    "zarr": ".zarr",
    "tiff": ".tif .tiff",
    "nifti": ".nii",
    "png": ".png",
    "picture": ".svg .svgz .pdf .eps .ps .jpg .jpeg .webp .gif",
    "other": """
        .xlsx .xlsm .xls .ods .docx .doc .pptx .rtf .json .jsonl .ndjson .geojson .xml .html .htm .yaml .yml
        .toml .graphml .gml .gexf .dot .gv .net .lgf .tntp .bbk .adjlist .dxf .dwg .shp .gpkg .kml .stl .obj
        .ply .vtk .vti .vtu .gslib .upit .prec .omf .bmf .dm .mat .pkl .pickle .feather .arrow .orc .avro .pq
        .db .sqlite .nc .n5 .nrrd .nhdr .mha .mhd .dcm .mrc .mgz .hdr .img .bmp .zip .tar .tgz .7z .zst .lz4
    """,
}
_FORMAT_OF_SUFFIX = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_TEXT_FORMATS = ("dimacs", "solution", "metis", "mtx", "edgelist", "table", "text")
# The formats that a suffix is true of besides its own: an edge list is a table, and both are text.
_ALSO_TRUE_OF = {
    "text": _TEXT_FORMATS,
    "table": ("edgelist",),
    "edgelist": ("table",),
    "dimacs": ("solution",),
}


def split_suffix(path: FilePath) -> tuple[str, str]:
    """Return the suffix that names the format and the one that names a compression. Either may be empty."""
    suffixes = ["", "", *(suffix.lower() for suffix in Path(path).suffixes)]
    return (suffixes[-2], suffixes[-1]) if suffixes[-1] in COMPRESSED else (suffixes[-1], "")


def format_named(path: FilePath) -> str | None:
    """Return the format that a name promises, or None if its suffix means nothing in particular."""
    return _FORMAT_OF_SUFFIX.get(split_suffix(path)[0])


def check_suffix(path: FilePath, role: str, formats: Sequence[str]) -> None:
    """Refuse a name that promises something other than one of the `formats`."""
    (suffix, compression), named = split_suffix(path), format_named(path)
    true_of = set(formats) if named is None else {named, *_ALSO_TRUE_OF.get(named, ())} & set(formats)
    if true_of & set(_TEXT_FORMATS) if compression else true_of:
        return
    choices = [one for name in formats for one in _SUFFIXES[name].split()]
    raise InputError(
        f"{path}: {role} is not written as {suffix}{compression}: end its name in {' or '.join(choices[:5])}"
    )
