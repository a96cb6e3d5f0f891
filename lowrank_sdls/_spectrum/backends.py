"""The eigensolvers that a caller can name."""

from .eigensolvers import Backend, lanczos, lapack
from .primme_backend import primme

BACKENDS: dict[str, Backend] = {
    "auto": lanczos,  # faster than PRIMME on every problem in docs/methods.md
    "dense": lapack,
    "lanczos": lanczos,
    "primme": primme,
}
