"""The functions on a fit: estimates, fit indices, checks, scores, predictions and files."""
