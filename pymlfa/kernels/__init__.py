"""Compiled numerics: arrays in, a value and its gradient out."""
