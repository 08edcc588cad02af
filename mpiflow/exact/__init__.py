"""From a pseudoflow to the exact answer.

`pseudoflow` is the engine of a rank, `labelling` finds distances across ranks, and a `router` alternates the
two. The `finisher` gives it a head start from a `guess` of the cut, or from `crossings` and `seams`,
and on thin graphs from `carrying` and `lanes`. `recovery` makes the flow feasible, `cycles` acyclic,
and `units` chooses the integer scale.
"""
