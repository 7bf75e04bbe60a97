"""The `measurement_error` factory, and the reading of its arguments."""
