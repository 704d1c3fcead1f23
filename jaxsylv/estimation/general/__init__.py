"""General state-space models, fitted together with an autoregressive disturbance."""
