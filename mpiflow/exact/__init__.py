"""From a pseudoflow to the exact answer.

`pseudoflow` is the serial engine, the `finisher` drives it across ranks, and `recovery` turns its outcome
into a feasible flow. `units` chooses the integer scale.
"""
