"""Samples that no fit should use."""
