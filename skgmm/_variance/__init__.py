"""From an estimate to its covariance: the sandwich and its corrections."""
