"""Random problems with a known answer. Internal: see `jaxcomp.experiments.random_problem`."""

from jaxcomp.experiments.problems.problem import Problem as Problem  # released pickles look for it here
