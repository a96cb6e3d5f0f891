"""The functions that callers call, and the results that they return."""
