"""The statistical models of a table of numbers."""
