"""Studies that are too long for the tests. All of them run in float64."""

import jax

jax.config.update("jax_enable_x64", True)
