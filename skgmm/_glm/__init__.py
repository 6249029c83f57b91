"""Counts and shares: a mean that is a known function of a linear index."""
