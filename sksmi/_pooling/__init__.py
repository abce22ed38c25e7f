"""`PooledEstimator` and its helpers."""
