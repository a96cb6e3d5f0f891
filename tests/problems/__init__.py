"""Generators of problems, for the tests and for the stress run."""
