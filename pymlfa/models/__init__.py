"""From a table and data to a PyMC model, and from its draws back to data."""
