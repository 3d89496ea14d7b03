"""Rewrite the mutable arrays that a program makes for itself as plain values.

JAX 0.10 does so only as it compiles, and until then cannot take them through `jax.checkpoint` or a
batched branch. It has no public way to do it sooner.
"""

from jax.extend.core import ClosedJaxpr


def without_inner_refs(program: ClosedJaxpr) -> ClosedJaxpr:
    if not any(type(each).__name__ == "InternalMutableArrayEffect" for each in program.effects):
        return program
    try:
        from jax._src.state import discharge

        # In JAX 0.10.0, the form that takes a closed program has another name.
        return getattr(discharge, "discharge_state2", discharge.discharge_state)(program)
    except (ImportError, TypeError):  # Another JAX. What it cannot do with refs, it will refuse.
        return program
