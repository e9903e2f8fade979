"""The search of "auto" for small budgets, which is led by a model of the values."""
