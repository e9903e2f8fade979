"""Which run comes next: all of "auto", and the restart rules."""
