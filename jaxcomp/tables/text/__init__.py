"""Delimited text in and out: encodings, dialects, headers, and the wide and long layouts. Internal."""
