"""The default solver. `solver.py` joins the parts, and `iteration.py` holds the mathematics."""

from jaxcomp.solvers.message_passing.solver import MessagePassing as MessagePassing  # released pickles look for it here
