"""Files: their format, the stored names, migrations, states and checkpoints."""
