"""Fits the phaser."""
