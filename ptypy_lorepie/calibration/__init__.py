"""Measuring the geometry of a scan from its own frames."""
