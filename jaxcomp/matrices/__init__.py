"""The matrices that callers pass: factored, sparse, observed, and their features."""
