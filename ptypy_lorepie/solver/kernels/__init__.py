"""Compiled loops. They take raw pointers and check nothing: their callers check shapes first."""
