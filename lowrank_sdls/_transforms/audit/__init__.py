"""Writing X down in the caller's variables, and measuring each promise on it."""
