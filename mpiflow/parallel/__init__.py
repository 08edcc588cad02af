"""Communication between ranks: the only importer of mpi4py.

A `team` offers collectives, a `route` sends entries to chosen ranks, and a `halo` joins the copies of
vertices. `runtime`, `launch` and `signals` start and stop ranks.
"""
