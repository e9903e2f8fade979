"""What a strategy is: the protocol, flattening, guards, status and stop rules."""
