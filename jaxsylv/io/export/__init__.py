"""Models, controllers and C source out."""
