"""Trains the synth's encoder."""
