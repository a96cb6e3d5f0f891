"""The route for diagonal plus low rank, which writes X as a sum of resolvents."""
