"""The preconditioning problem of Malick (2001), on the product cone PSD × symmetric.

    minimise ½‖X − (2I − Q)‖² + ½α‖P‖²   subject to   X = PA + AP − Q,  X ⪰ 0

Then PA + AP ⪰ Q is near 2I, so P is an approximate inverse with the inertia of A.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator

import lowrank_sdls as sdls

n, alpha, rng = 30, 0.5, np.random.default_rng(0)
basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
A = basis * (rng.uniform(0.2, 3, n) * rng.choice([-1, 1], n)) @ basis.T
Q = 0.8 * np.eye(n)


def lyapunov(S):
    """For S = √α P, which makes the objective a plain distance."""
    return (S @ A + A @ S) / np.sqrt(alpha)


def forward(pair):
    X, S = pair.reshape(2, n, n)
    return (X - lyapunov(S)).ravel()


def backward(Y):
    return np.ravel([Y.reshape(n, n), -lyapunov(Y.reshape(n, n))])


def project(pair):
    X, S = (pair + pair.transpose(0, 2, 1)) / 2
    values, vectors = np.linalg.eigh(X)
    return np.array([vectors * values.clip(0) @ vectors.T, S])


link = LinearOperator((n * n, 2 * n * n), forward, backward, dtype=float)
found = sdls.project_conic([2 * np.eye(n) - Q, np.zeros((n, n))], project, link, -Q.ravel())
P = found.x[1] / np.sqrt(alpha)

negatives = [int(np.sum(np.linalg.eigvalsh(M) < 0)) for M in (A, P)]
print(f"Converged: {found.success}, in {found.nit} steps")
print(f"Negative eigenvalues: {negatives[0]} in A, {negatives[1]} in P")
print(f"Condition number: {np.linalg.cond(A):.1f} for A, {np.linalg.cond(P @ A):.1f} for PA")
assert found.success and negatives[0] == negatives[1]
