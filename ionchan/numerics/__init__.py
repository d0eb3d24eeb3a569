"""Compiled code and its cache, vector types, sparse matrix programs, and adjoints."""
