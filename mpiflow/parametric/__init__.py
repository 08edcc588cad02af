"""Every vertex's level: all the minimum cuts as the supplies shift, by divide and conquer.

In each of the `rounds`, every one of the connected `pieces` is cut at the mean of its levels. That mean is a
fraction, so the piece is `stretching` its capacities by the denominator. `guessing`, `cutting` and `draining`
find the cut. `scales` and `weights` make the input whole numbers, the `solver` runs the rounds in the usual
loop, `work` offers that to the driver, and the `result` is stored with its
table of `breakpoints`.
"""
