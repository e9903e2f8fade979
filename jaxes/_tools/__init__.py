"""Clients of the driver: ways in for other libraries, and helpers around a search."""
