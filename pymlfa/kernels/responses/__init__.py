"""The log density of one response given its linear predictor."""
