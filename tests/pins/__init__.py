"""Recorded behaviour, which a reorganisation of the code must leave as it is.

A pin is a recorded answer, not a verified one: it shows that nothing has changed, while the tests
against independent calculations show that the answer is right. The pins are JSON files in
`tests/reference/pins`, and `python -m tests.pins` records those that are missing.

Only `internals` imports anything private from pymlfa.
"""
