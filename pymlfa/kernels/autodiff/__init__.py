"""Reverse-mode differentiation of recorded arithmetic."""
