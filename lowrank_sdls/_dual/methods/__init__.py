"""Ways to maximise any dual. Each yields points, and the driver decides when to stop."""
