"""Between the parameter table and the unconstrained vector that is sampled."""
