"""Gradient estimators, which hand their estimate to an optax optimiser."""
