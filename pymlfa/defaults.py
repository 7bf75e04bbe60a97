"""Defaults that Python's functions share with the command line, which must import quickly."""


class _Default(int):
    """A default that `is` can tell from the same number given as an argument."""


DEFAULT_DRAWS = _Default(1000)

REPORT_SUFFIXES = (".html", ".md", ".tex", ".docx")
