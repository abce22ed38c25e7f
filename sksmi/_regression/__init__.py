"""From an estimator and data to tests of coefficients, and their covariances."""
