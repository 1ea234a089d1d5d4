"""Fits the synth to a bass line, note by note."""
