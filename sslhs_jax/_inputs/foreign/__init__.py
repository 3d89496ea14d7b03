"""Distributions of other libraries, whose quantile functions are vetted before they are used.

`reading.py` gives a distribution the common form of `view.py`, and `vetting.py` checks its
quantiles against its cdf and density. If they are wrong, `tables.py` computes them anew. A quantile
function then runs by a callback (`host.py`) if it is written in NumPy, and in compiled code
(`clamped.py`) if it is written in JAX.
"""
