"""Partially linear models, whose controls a cross-fitted learner removes."""
