"""A compound sampler for saturated models of mixed responses (Goldstein et al., 2009)."""
