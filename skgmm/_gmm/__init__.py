"""From a problem to an estimate: weights, steps and J, on arrays alone."""
