"""Jobs: the runs that can stop and resume, such as `solve` and `segment`, and the driver that runs them all.

- `kind`: the base class that describes a kind of job, and the request for one job of that kind.
- `kinds/`: the kinds themselves, one in each module.
- `graph_kind`: the base class of the kinds that read a graph from a file.
- `model_kind`: the base class of the kinds that build their graph from a scan or a mine.
- `registry`: finds the kinds by name.
- `flags`: describes command-line flags as data, and holds those that several kinds share.
- `values`: parses the text of a flag's value.
- `graph_files`: turns the flags for reading a graph into arguments of `read_graph`.
- `driver`: starts, resumes, saves and finishes a job.
- `checks`: refuses a bad job before any work.
- `sizing`: checks a job and estimates its memory, without doing its work.
- `restarts`: rebuilds the request that a checkpoint stores, and compares it with a new one.
- `results`: finds the input files of a result, and rebuilds its graph.
- `reports`: puts a job's outcome into words.

The command line builds its help from the kinds. To keep `--help` quick, the kinds import numerical libraries
only inside their methods.
"""
