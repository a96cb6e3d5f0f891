"""The eigensolvers that a caller can name."""

from .eigensolvers import Backend, lapack, restarted_lanczos
from .primme_backend import primme

BACKENDS: dict[str, Backend] = {
    "auto": restarted_lanczos,  # faster than PRIMME on every problem in docs/methods.md
    "dense": lapack,
    "lanczos": restarted_lanczos,
    "primme": primme,
}
