"""`sj.Auto`. Start at `method.py`."""

from .method import Auto
from .reuse import Reuse

__all__ = ["Auto", "Reuse"]
