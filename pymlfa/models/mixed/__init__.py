"""The joint model of mixed responses at one or two levels (Goldstein et al., 2008, chapter 3)."""
