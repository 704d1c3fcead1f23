"""Output regulators: the paper's, straight from the data, and those designed on an estimate."""
