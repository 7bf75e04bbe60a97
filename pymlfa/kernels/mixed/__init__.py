"""The Gibbs sampler of the mixed-response model (Goldstein et al., 2008, appendix A3)."""
