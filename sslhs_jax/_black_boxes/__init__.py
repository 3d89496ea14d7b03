"""Models that JAX cannot trace, and the executors that run them."""

from .calls import BlackBox
from .running import estimate_black_box

__all__ = ["BlackBox", "estimate_black_box"]
