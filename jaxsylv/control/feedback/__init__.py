"""State feedback: stabilising gains, and placed poles."""
