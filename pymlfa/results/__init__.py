"""What is read from a fit: tables, diagnostics and files."""
