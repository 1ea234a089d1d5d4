"""Fits the compressor."""
