"""Limits on a model's size, far above real use, so that a runaway input fails at once."""

MAX_TEXT_LENGTH = 200_000
MAX_NESTING = 30
MAX_VARIABLES = 500
MAX_GROUPS = 200
MAX_LEVELS = 10
MAX_ROWS = 50_000
MAX_FREE_PARAMETERS = 5_000
MAX_LAG = 50
MAX_PARTS = 4
"""Of a product in the model's text."""
MAX_STATES = 256
"""The combinations of true categories that one unit may have."""
MAX_SAMPLED = 3
"""The factors or true values of one unit that are sampled, since the model multiplies them."""
