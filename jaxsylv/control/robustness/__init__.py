"""Margins, plausible plants, and bounds on the noise for certificates."""
