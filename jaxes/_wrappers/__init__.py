"""Functions that take a strategy and return one."""
