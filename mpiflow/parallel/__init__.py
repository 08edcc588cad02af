"""Communication between ranks, and starting and stopping them. This is the only importer of mpi4py.

Communication:

- `team`: the ranks that work together, with their collectives and point-to-point messages.
- `route`: sending each entry of an array to a chosen rank, and answers back.
- `ghosts`: numbering the vertices of other ranks that a rank's arcs lead to.
- `halo`: exchanges between a vertex's owner and its ghosts.
- `mail`: the sparse updates that neighbouring ranks send each other in every round.
- `tiling`: arrays that are cut into boxes over the ranks, and copying from one cut to another.
- `rims`: the halo of a box of a lattice.
- `traffic`: the counts of a rank's work, waiting and messages.

Processes:

- `runtime`: loading MPI, and finding out how this process was launched.
- `job_steps`: telling a real rank from a command that was typed in a shell inside a SLURM job step.
- `launch`: starting ranks on this machine.
- `signals`: turning signals into a request to stop.
- `node`: the cores and the memory that a rank may use.
"""
