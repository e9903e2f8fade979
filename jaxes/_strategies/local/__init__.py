"""The local searches that "auto" runs beside its main method. They are not in the registry."""
