"""Methods that keep a population. They use public names alone, as a method of your own would."""
