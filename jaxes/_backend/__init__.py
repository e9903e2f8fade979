"""All that knows about XLA, jaxprs or hardware."""
