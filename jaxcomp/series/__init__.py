"""The Gaussian process behind `complete_series`: each row is a series, and the columns are equally spaced times."""
