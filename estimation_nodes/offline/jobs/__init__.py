"""One job for each estimator command."""
