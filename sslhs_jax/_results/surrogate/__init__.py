"""`sj.Surrogate`, and the statistics and Shapley effects that are computed from it."""
