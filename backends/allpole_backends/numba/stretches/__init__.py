"""Runs one long row as several stretches of time, side by side."""
