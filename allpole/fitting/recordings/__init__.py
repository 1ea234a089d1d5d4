"""Lines up a dry and a wet recording."""
