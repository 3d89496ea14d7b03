"""`sj.Auto`: learn a polynomial or a rotation, and take `sj.Adaptive`'s steps on what is left."""

from .method import Auto
from .reuse import Reuse

__all__ = ["Auto", "Reuse"]
