"""The equations of a regression on true values, and what they imply with no engine."""
