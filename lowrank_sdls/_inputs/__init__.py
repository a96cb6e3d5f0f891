"""The arguments of a solve, each checked once: G, the constraints and the options."""
