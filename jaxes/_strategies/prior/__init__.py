"""Natural gradient methods with a prior on their distribution."""
