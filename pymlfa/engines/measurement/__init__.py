"""Regression on the true values of predictors that are measured with error, or missing."""
