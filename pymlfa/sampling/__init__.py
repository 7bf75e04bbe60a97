"""Compile a model, start its chains, run them and judge the result."""
