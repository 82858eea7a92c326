"""Simulated subjects, and scans of them."""
