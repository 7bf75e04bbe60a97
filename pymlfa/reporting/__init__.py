"""Turn a fit into a report for the screen, or into tables and a methods paragraph for a paper."""
