"""Short searches that take turns with CMA-ES under "auto". They are not in the registry."""
