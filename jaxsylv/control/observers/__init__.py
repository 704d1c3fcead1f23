"""Observers from records in which the states were measured."""
