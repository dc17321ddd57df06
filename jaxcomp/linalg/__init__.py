"""Linear algebra with fixed shapes, fixed budgets and no exceptions. Internal."""
