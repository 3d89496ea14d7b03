"""Sobol indices of the whole model, from a surrogate of values that a run already has."""

from .indices import Sensitivity

__all__ = ["Sensitivity"]
