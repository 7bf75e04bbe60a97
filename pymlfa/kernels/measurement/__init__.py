"""The density of a regression on true values."""
