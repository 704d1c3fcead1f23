"""Models that interpolate at given points, and the choice of the best points."""
