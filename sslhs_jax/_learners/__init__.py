"""Fits to a sample. They are NumPy and SciPy in float64, on the host, and call no JAX."""
