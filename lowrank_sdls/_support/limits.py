"""The sizes at which dense linear algebra stops paying, as measured on two cores."""

SMALL = 400  # one eigendecomposition takes milliseconds, and nothing beats the dense route
FORMABLE = 1000  # forming a matrix and factorising it costs less than iterating on it
DECOMPOSABLE, DECOMPOSABLE_DATA = 1500, 10_000  # for X's exact methods, unless X is dense already
QUICK_EIGENVALUES, SLOW_EIGENVALUES = 2000, 4000  # all of them take a second, or several
DENSE_FOR_MODELS = 3000  # above this, diagonal plus low rank does not fall back on the dense route
MINUTES_OF_DENSE = 6000  # from here on, a dense solve takes minutes

MOST_PAIRS = 2000  # negative eigenpairs that an iteration carries
LARGEST_GROUP = 32  # of linked variables, that is decomposed as a block of its own
MOST_FACTORS = 3000  # in an inertia count

# Peak bytes for each entry.
DENSE_BYTES = 72  # of G: G, W, two sets of eigenvectors, X and LAPACK's workspace
WEIGHTED_BYTES = 250  # of G, when each entry is a constraint
BYTES_PER_PAIR = 96  # of the negative eigenvectors: basis, residuals and CG's vectors

FLOPS = 3e10  # in a second of large matrix products; only ratios of costs matter
