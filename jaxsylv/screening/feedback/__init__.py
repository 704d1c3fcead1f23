"""Whether a log was taken under feedback."""
