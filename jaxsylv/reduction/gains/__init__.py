"""The free gain of a model that interpolates."""
