"""Moments of AR(1) productivity, from cross-products alone.

With `now` and `before` holding [outcome, terms] this year and last, and u = [1, -theta],
productivity is `now` u and its innovation is xi = (`now` - rho `before`) u, net of any shifts.
"""

from dataclasses import dataclass

import numpy as np

from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import apply, select, whitener
from distmark.kernels.minimise import Surface


def contrast(theta: Array) -> Array:
    """u = [1, -theta], (draws, 1 + k), where k may be zero."""
    xp = namespace(theta)
    one = xp.ones((theta.shape[0], 1), dtype=theta.dtype, device=theta.device)
    return xp.concat([one, -theta], axis=1)


@dataclass(frozen=True)
class Ar1Moments:
    z_now: Array
    """(draws, instruments, 1 + k) whitened instruments times `now`."""
    z_before: Array
    before_now: Array
    """(draws, 1 + k, 1 + k) with the next, gives rho as a ratio of quadratic forms in u."""
    before_before: Array

    @classmethod
    def of(cls, net: Array, instruments: int, noisy: bool) -> "Ar1Moments":
        """From the covariances of [instruments, before] with [instruments, before, now].

        `noisy` says that `before` holds last year's output shock, so rho needs instruments too.
        """
        z, before, now = slice(instruments), slice(instruments, net.shape[1]), net.shape[1]
        whiten = whitener(net[:, z, z])
        z_now, z_before = whiten @ net[:, z, now:], whiten @ net[:, z, before]
        if noisy:
            return cls(z_now, z_before, z_before.mT @ z_now, z_before.mT @ z_before)
        return cls(z_now, z_before, net[:, before, now:], net[:, before, before])

    def _rho(self, u: Array, index: Array | None) -> tuple[Array, Array]:
        """rho (draws, 1) and its derivative in u (draws, 1 + k)."""
        xp = namespace(u)
        cross = select(self.before_now, index)
        forward, square = apply(cross, u), apply(select(self.before_before, index), u)
        variance = xp.sum(u * square, axis=-1, keepdims=True)
        rho = xp.sum(u * forward, axis=-1, keepdims=True) / variance
        return rho, (forward + apply(cross.mT, u) - 2 * rho * square) / variance

    def persistence(self, theta: Array) -> Array:
        """rho, (draws,)."""
        return self._rho(contrast(theta), None)[0][:, 0]

    def __call__(self, theta: Array, index: Array) -> Surface:
        u = contrast(theta)
        rho, slope = self._rho(u, index)
        z_before = select(self.z_before, index)
        differenced = select(self.z_now, index) - rho[:, :, None] * z_before
        jacobian = apply(z_before, u)[:, :, None] * slope[:, None, 1:] - differenced[:, :, 1:]
        return Surface.of(apply(differenced, u), jacobian)


def given_rho(moments: Ar1Moments, rho: np.ndarray) -> np.ndarray:
    """The two-stage least squares theta (len(rho), k) at each rho, for one sample on the host."""
    differenced = moments.z_now - rho[:, None, None] * moments.z_before
    return (np.linalg.pinv(differenced[:, :, 1:]) @ differenced[:, :, :1])[:, :, 0]


def every_rho(moments: Ar1Moments) -> np.ndarray:
    """All rho, real or complex, at which the moments can be stationary, for one sample on the host.

    For a given rho the moments are linear in theta, and pin u down as the null vector of a matrix
    A(rho). One equation is left, u' C(rho) u = 0. It holds where the bordered matrix
    [[C, A'], [A, 0]] is singular, and that matrix is linear in rho. Its generalised eigenvalues
    are the roots of the polynomial in rho, without forming ill-conditioned coefficients.
    """
    from scipy.linalg import eigvals

    live = np.any(moments.z_now[0] != 0, axis=1)

    def bordered(z: np.ndarray, form: np.ndarray, constant: float) -> np.ndarray:
        instruments, k = z.shape[0], z.shape[1] - 1
        if instruments > k:
            # With spare instruments the unknowns are u and the moments r = z u, with z' r = 0.
            z = np.block([[z, -constant * np.eye(instruments)], [np.zeros((k, k + 1)), z[:, 1:].T]])
            form = np.pad(form, (0, instruments))
        return np.block([[form + form.T, z.T], [z, np.zeros((len(z), len(z)))]])

    roots = eigvals(
        bordered(moments.z_now[0, live], moments.before_now[0], 1.0),
        bordered(moments.z_before[0, live], moments.before_before[0], 0.0),
    )
    return roots[np.isfinite(roots)]
