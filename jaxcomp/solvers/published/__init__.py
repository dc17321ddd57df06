"""One file for each published method. Import solvers from `jaxcomp`."""
