"""Arithmetic on several numbers at once, in the processor's vector registers."""
