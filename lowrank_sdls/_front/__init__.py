"""The front door: check the input, put it in standard form, take a route, and map back."""
