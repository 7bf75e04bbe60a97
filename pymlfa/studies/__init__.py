"""Simulated data, and many independent fits."""
