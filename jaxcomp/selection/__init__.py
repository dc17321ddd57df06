"""Model selection around whole solves: the rank, and the features of the pattern. Internal."""
