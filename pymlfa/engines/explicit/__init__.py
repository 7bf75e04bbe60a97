"""The model with every latent variable sampled, which `marginalize=False` asks for."""
