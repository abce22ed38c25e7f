"""`PooledEstimator` and the ways in which it fits and predicts."""
