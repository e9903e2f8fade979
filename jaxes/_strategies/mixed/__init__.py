"""Integers and categories beside real numbers."""
