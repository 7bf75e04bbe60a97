"""The log density of any system of equations, from its recorded tapes."""
