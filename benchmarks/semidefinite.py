"""The semidefinite programs that papers solve with CVX, in CVXPY with Clarabel. They do not use jaxpinch.

Each is built once with parameters, and solved for many channels. Channels are (K, receivers), in units where the
noise and the budget are 1. The relaxation is exact, since the spare rank of a user's covariance can join the extra one.
"""

import cvxpy as cp
import numpy as np


def gram(gains):
    """A with trace(A·R) = hᵀ·R·conj(h)."""
    return np.outer(gains.conj(), gains)


class UnderTargets:
    """A covariance for each user and one more, within the budget and with every SINR at least `sinr`."""

    def __init__(self, num_waveguides, num_users, sinr):
        self.shape, self.sinr = (num_waveguides, num_waveguides), sinr
        parts = [cp.Variable(self.shape, hermitian=True) for _ in range(num_users + 1)]
        self.total, self.users = sum(parts), self.matrices(num_users)
        self.noise = cp.Parameter(num_users, nonneg=True)
        self.constraints = [part >> 0 for part in parts] + [cp.real(cp.trace(self.total)) <= 1]
        for m, user in enumerate(self.users):
            rest = sum(part for i, part in enumerate(parts) if i != m)
            self.constraints.append(self.power(user, parts[m]) / sinr >= self.power(user, rest) + self.noise[m])

    def matrices(self, count):
        return [cp.Parameter(self.shape, hermitian=True) for _ in range(count)]

    def power(self, matrix, covariance=None):
        return cp.real(cp.trace(matrix @ (self.total if covariance is None else covariance)))

    def run(self, users):
        """The optimum, None if the targets cannot be met, or NaN if the solver gives up."""
        strengths = np.linalg.norm(users, axis=0)
        for matrix, gains in zip(self.users, (users / strengths).T, strict=True):
            matrix.value = gram(gains)
        self.noise.value = strengths**-2.0
        try:
            self.problem.solve(cp.CLARABEL)
        except cp.SolverError:
            return np.nan
        return self.problem.value if self.problem.status.startswith("optimal") else None


class MostReceived(UnderTargets):
    """The most power at some receivers: `cp.min` of them for illumination, or `cp.sum` for harvest."""

    def __init__(self, num_waveguides, num_users, sinr, num_others, combine):
        super().__init__(num_waveguides, num_users, sinr)
        self.others = self.matrices(num_others)
        received = cp.hstack([self.power(matrix) for matrix in self.others])
        self.problem = cp.Problem(cp.Maximize(combine(received)), self.constraints)

    def __call__(self, users, others):
        unit = np.linalg.norm(others, axis=0).mean()
        for matrix, gains in zip(self.others, (others / unit).T, strict=True):
            matrix.value = gram(gains)
        value = self.run(users)
        return None if value is None else value * unit**2


class LeastBound(UnderTargets):
    """The least Cramér-Rao bound on the first two of four unknowns, by a Schur complement."""

    def __init__(self, num_waveguides, num_users, sinr):
        super().__init__(num_waveguides, num_users, sinr)
        self.pairs = [(i, j) for i in range(4) for j in range(i, 4)]
        self.entries, self.pick = self.matrices(len(self.pairs)), cp.Parameter((2, 4))
        entry = {pair: self.power(matrix) for pair, matrix in zip(self.pairs, self.entries, strict=True)}
        information = cp.bmat([[entry[min(i, j), max(i, j)] for j in range(4)] for i in range(4)])
        bound = cp.Variable((2, 2), symmetric=True)
        schur = cp.bmat([[bound, self.pick], [self.pick.T, information]])
        self.problem = cp.Problem(cp.Minimize(cp.trace(bound)), [*self.constraints, schur >> 0])

    def __call__(self, users, derivatives):
        """`derivatives` are those of the echo's matrix, (4, receivers, K), and J = Re trace(D_j·R·D_iᴴ)."""
        flat = derivatives.reshape(4, -1)
        # In unknowns that an even covariance informs equally, or the solver would lose its digits.
        change = np.linalg.inv(np.linalg.qr(np.hstack([flat.real, flat.imag]).T, mode="r"))
        even = np.einsum("ij,iab->jab", change, derivatives)
        for matrix, (i, j) in zip(self.entries, self.pairs, strict=True):
            product = even[i].conj().T @ even[j]
            matrix.value = (product + product.conj().T) / 2
        unit = np.linalg.norm(change[:2])
        self.pick.value = change[:2] / unit
        value = self.run(users)
        return None if value is None else value * unit**2
