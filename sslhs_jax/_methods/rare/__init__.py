"""Failure probabilities: search for the failure regions, freeze a density, and sample it."""

from .method import Probability, RarePlan

__all__ = ["Probability", "RarePlan"]
