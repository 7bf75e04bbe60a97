"""The factories: the public functions that turn arguments into a parameter table and a model."""
