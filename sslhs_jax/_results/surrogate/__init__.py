"""The surrogate as a value, and every figure that is read from it."""
