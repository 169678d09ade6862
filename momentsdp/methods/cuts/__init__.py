"""Cuts under a convex V, for linear models with noises (stochastic dual dynamic programming)."""
