"""From the arguments of a search to a frozen description of it."""
