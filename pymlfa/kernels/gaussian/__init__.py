"""The closed-form likelihood of one or two Gaussian levels."""
