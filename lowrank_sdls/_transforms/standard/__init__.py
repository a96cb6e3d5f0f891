"""From the caller's problem to the standard form that the engines solve, and back."""
