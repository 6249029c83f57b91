"""How tools reach the estimator inside a pipeline, a search or a subclass."""
