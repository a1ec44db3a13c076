"""Learning the noise values that a configuration leaves `auto`, beside any estimator."""
