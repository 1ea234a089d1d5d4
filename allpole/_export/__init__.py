"""Builds a real-time plug-in, or a C++ header, from a model.

`engine/` holds the C++ models, and `plugin/` joins them to DPF. The Python here only adds a model's
numbers, runs a compiler and lays out the bundle.
"""
