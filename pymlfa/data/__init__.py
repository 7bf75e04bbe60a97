"""What the data are: columns as numbers, clusters, groups and their checks."""
