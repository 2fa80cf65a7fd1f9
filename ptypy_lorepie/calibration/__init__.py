"""Measuring the geometry of a scan from its own frames.

Each threshold says where it comes from. An "empirical" one has no derivation: such values are
checked together, on simulations and one real scan, by benchmarks/calibration.py.
"""
