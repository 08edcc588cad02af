"""Running on a cluster, and measuring how runs scale.

- `script`: writes and submits SLURM batch scripts.
- `memory`: works out how much memory a batch job needs and requests.
- `doctor`: checks an installation.
- `study`: the folder of a scaling study, with its runs.
- `trial`: makes the timed runs of a study on one number of ranks.
- `summary`: sums up a study's runs as medians, speed-ups and lost time.
- `verdict`: splits the lost time into its causes, and puts them into words.
- `report`: shows a study as text and as a figure.
- `stages`: shows where the time of one run went.
"""
