"""Completion where each row is a series and the columns are equally spaced times."""
