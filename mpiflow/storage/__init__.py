"""HDF5 results, checkpoints and partitions."""
