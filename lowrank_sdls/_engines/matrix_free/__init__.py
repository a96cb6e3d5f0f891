"""The routes that find only the negative eigenpairs, by partial Lanczos on products with G."""
