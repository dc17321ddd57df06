"""Model selection around whole solves: the rank, the pattern's features and the columns' units. Internal."""
