"""The benchmarks that take minutes: common analyses, beside the quick estimators of R."""
