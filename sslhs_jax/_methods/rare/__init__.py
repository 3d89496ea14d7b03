"""Failure probabilities: a search for the regions of failure, and an importance sample of them."""

from .method import Probability

__all__ = ["Probability"]
