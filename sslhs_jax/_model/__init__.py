"""The user's function, traced into a program from the unit cube to flat outputs."""

from .integrand import trace_model

__all__ = ["trace_model"]
