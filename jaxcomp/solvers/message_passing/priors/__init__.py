"""Priors on the rows of a factor. Each learns from the beliefs in them, and gives each row a Gaussian."""
