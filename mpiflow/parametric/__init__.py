"""Parametric minimum cuts: every vertex's level, by divide and conquer.

Lower each vertex's supply by λ times its weight. The vertex's level is the λ at which it leaves the smallest
source side of a minimum cut. Each round cuts every connected component of the vertices whose levels are still
open, at the mean of its levels. That either splits the component or shows that it has only one level.

- `work`: what the job driver calls to run, save and conclude the search.
- `solver`: the solver's loop with the rounds as its only phase, and its checkpoints.
- `rounds`: the algorithm itself.
- `components`: the connected components of the open vertices, within and across ranks.
- `multipliers`: multiplying capacities by the denominator of λ, and closing links.
- `guessing`: a guess of each component's cut from a balanced flow.
- `cutting`: the exact cut of every component, on one rank or on many.
- `draining`: the pseudoflow engine for the components that lie on one rank.
- `weights`: reading and checking the vertices' weights.
- `scales`: the integer units of the capacities and the weights.
- `breakpoints`: levels as fractions, and the table of the distinct ones.
- `result`: the `Levels` that a run returns, and their file.
"""
