"""Studies that are too long for the tests. All of them run in float64.

`problems/` holds what is measured, and `peers/` the other packages. `runner.py` runs any estimator
on any problem. Each script in `pages/` writes the tables and pictures of one page of the docs.
"""

import jax

jax.config.update("jax_enable_x64", True)
