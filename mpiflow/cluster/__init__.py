"""Running on a cluster.

`script` writes and submits SLURM jobs, `memory` sizes them, `doctor` checks an installation, and `study`,
`trial` and `report` make scaling studies. `stages` shows where the time of a run went.
"""
