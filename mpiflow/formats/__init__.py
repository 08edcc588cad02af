"""Read and write graph files, with one module for each format.

Start at `files`, which reads or writes a graph of any format. The module of each format ends in a record,
`FORMAT`, with the format's name, suffixes and functions.

Choosing a format:

- `format` defines the record of a format.
- `registry` lists the records, and recognises the format of a file.
- `files` turns what a reader finds into a graph with terminals, and picks the format to write.
- `sizes` estimates the size of a graph from the header of its file.

The formats:

- `dimacs`, `metis`, `matrix_market`, `tntp`, `adjacency` (adjacency lists) and `dense` (square matrices) are
  text that the ranks read in parallel.
- `edge_list` reads CSV files and other text tables. `layout` finds their header and columns, and
  `attribute_list` does so for NetworkX's lines that end in a dictionary.
- `graphml`, `gml`, `pajek` and `node_link` (JSON) are parsed by rank 0 alone, through `parsed_graph`.
- `parquet` and `json_table` are tables that a library reads in batches of rows, through `batches`.
  `parquet_files` opens and reads any table in Parquet.
- `npz` (SciPy's sparse matrices) and `bbk` (a benchmark's graphs) are binary.
- `hdf5_graph` is mpiflow's own format. `hdf5_grid` stores a grid by its weights, and `hdf5_columns` reads
  chunked and virtual datasets safely.

The other modules:

- `common` has the `Hints` that every reader takes and the `Arcs` that it returns.
- `writing` turns columns into lines of text.
- `table_output` writes a table of any values, as text or as Parquet.
- `text_copies` and `parquet_copies` write a user's own table again, with further columns.
- `small_tables` reads a table that every rank needs whole, such as the questions of a batch.
- `terminals` finds the sources and the sinks that the user names.
- `vertex_values` reads a file of the vertices' weights or capacities.
"""

# The names of the formats, in the order in which --help and the error messages offer them. They are repeated
# here because --help must not import numpy, which the records' modules do. A test compares the two.
WRITTEN_FORMATS = ("dimacs", "metis", "mtx", "edgelist", "npz", "hdf5")
FORMATS = (*WRITTEN_FORMATS, "matrix", "adjlist", "tntp", "pajek", "bbk", "parquet", "graphml", "gml", "json")


class ListedLine(str):
    """A line of a file that lists terminals, with its location in that file.

    The line is kept whole, since only the graph can tell whether it is one name, or an id and an amount.
    """

    path: str
    line: int  # counted from 1
    is_first: bool  # whether only comments and blank lines come before it, so that it may be a header
