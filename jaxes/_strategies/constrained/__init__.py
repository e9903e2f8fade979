"""Methods that take constraints as functions."""
