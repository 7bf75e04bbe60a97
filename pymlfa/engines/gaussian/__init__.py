"""One or two Gaussian levels, in closed form on sufficient statistics."""
