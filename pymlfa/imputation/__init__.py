"""Impute missing values, export the completed data sets, and pool their analyses."""
