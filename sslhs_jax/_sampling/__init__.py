"""Random streams, Latin hypercubes, Sobol nets, strata, rotations, mixtures, and the `Sample`."""
