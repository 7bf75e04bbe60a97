"""The units of rows and expressions, for standardised results."""
