"""Methods for sampling control and for linear policies."""
