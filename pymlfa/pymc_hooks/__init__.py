"""Where pymlfa extends PyMC: starting values, a Gibbs step, and refusals of misleading calls."""
