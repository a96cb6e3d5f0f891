"""The engine for `factors` and `rank`: a stationary point, by the method of multipliers."""
