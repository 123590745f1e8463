"""The total, or the geometric mean, of series that were not all counted at every time.

A model's own draws of an uncounted series must not be added up. Its trend runs on past its counts,
and its lognormal mean grows with its variance, so that the least known series would rule the sum.
The rule here is that an uncounted series keeps its share, and only the uncertainty grows.

shares.py has that rule for a total, and indicator.py for a geometric mean. Both rest on which cells
were counted (coverage.py), and draw the error of what they fill in from a variogram (wander.py).

Arrays in this folder have the axes (series, time), and then any axis of draws.
"""
