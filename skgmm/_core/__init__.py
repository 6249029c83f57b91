"""The engine: moment models, weighting, optimisation and variances, on arrays."""
