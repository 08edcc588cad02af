"""Giving each cell of a grid, or each vertex of a graph, one of many labels, by alpha-expansion.

In this folder a *label* is what a cell is given, such as a tissue, and never one of the finisher's distances.
The *energy* of a labelling is the sum of each cell's cost for its label, plus each link's weight times the
distance between the labels of its ends. A *move* lets any set of cells switch to one label. The best such set
is a minimum cut, which the ordinary solver finds.

- `problem` holds the costs and the distances, and `metric` checks the latter.
- `units` chooses the whole units in which the energy is counted.
- `arrays` makes a problem from a program's arrays.
- `scans` makes one from a scan, and `learning` finds the costs from the values under its seeds.
- `moves` finds and makes the best move of one label.
- `work` takes the labels in turn, and saves and restores the run.
- `result` holds and stores the answer.
"""
