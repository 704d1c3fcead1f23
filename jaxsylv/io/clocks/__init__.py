"""From the evidence in a table to its sample time."""
