"""Reads notes from a file, or finds them in audio."""
