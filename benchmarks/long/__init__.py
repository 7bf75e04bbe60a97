"""The benchmarks that take hours: other samplers, cold starts and the largest sizes."""
