"""The solver for `factors` and `rank`: a stationary point, by the method of multipliers."""
