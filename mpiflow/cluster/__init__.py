"""Running on a cluster, and measuring how runs scale.

- `script`: writes and submits SLURM batch scripts.
- `memory`: works out how much memory a batch job needs and requests.
- `doctor`: checks an installation.
- `study`: the folder of a scaling study, with its runs and their medians.
- `trial`: makes the timed runs of a study on one number of ranks.
- `report`: shows a study as a table and a plot.
- `stages`: shows where the time of one run went.
"""
