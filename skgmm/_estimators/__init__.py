"""The estimators: they read input, build a moment model and call the engine."""
