"""What a solver is, the default one, and the published ones. Import solvers from `jaxcomp`."""
