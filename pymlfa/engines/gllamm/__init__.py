"""Generalised linear latent and mixed models (Skrondal and Rabe-Hesketh, 2004)."""
