"""Visibility analysis: eclipses, ground station contacts and solar conjunctions."""
