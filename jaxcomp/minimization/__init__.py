"""Any smooth cost of a matrix of fixed rank. Internal: see `jaxcomp.minimize`."""
