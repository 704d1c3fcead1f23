"""Regulators on a model with plausible plants around it: synthesis, tuning, feedforward and the nearest PID."""
