"""`sj.Adaptive`: take a pilot sample, explore with probes, then sample afresh."""

from .method import Adaptive

__all__ = ["Adaptive"]
