"""Linear algebra with fixed shapes, fixed budgets and no exceptions. Internal."""

from jaxcomp.backend.cpu import executables

executables.watch()  # here, since all of the package that compiles imports this
