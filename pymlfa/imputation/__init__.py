"""Completed data sets, their export, and the pooling of their analyses."""
