"""Functions as traced programs: when two can share a compilation, and where one may jump."""
