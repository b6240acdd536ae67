"""What a search may use again while it has hardly moved: derivatives, and persistence."""

from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import update

NEAR = 1e-3
KEPT, LAST = 2, 4
"""The derivatives of a search's first two evaluations may serve up to its fourth."""


class Recent:
    """For one batch of searches, each evaluation of which calls `stale` and then `merge`.

    Derivatives steer Newton's steps and do not decide where they end. In a large cell a draw is all
    but solved after two steps, and can finish without the dearest part of a pass over the rows. A
    search that takes longer is a hard one, and gets new derivatives again.
    """

    def __init__(self) -> None:
        self._evaluations = 0
        self._kept: tuple[Array, Array, Array]
        self._reused: Array = None

    def stale(self, parameters: Array, index: Array, may_reuse: Array = True) -> bool:
        """Whether any of the draws `index` needs new derivatives at its `parameters`."""
        self._evaluations += 1
        self._at, self._reused = (parameters, index), None
        if not 1 < self._evaluations <= LAST:
            return True
        xp, (then, draws, derivatives) = namespace(index), self._kept
        place = xp.minimum(xp.searchsorted(draws, index), draws.shape[0] - 1)
        self._then = xp.take(then, place, axis=0)
        moved = xp.max(xp.abs(parameters - self._then), axis=1)
        self._reused = (xp.take(draws, place) == index) & (moved < NEAR) & may_reuse
        self._old = xp.take(derivatives, place, axis=0)
        return xp.nonzero(~self._reused)[0].shape[0] > 0

    def merge(self, new: Array | None) -> Array:
        """(draws, a, b) each draw's derivatives. One draw's need leaves the others' path alone."""
        parameters, index = self._at
        if self._reused is not None:
            xp, reused = namespace(index), self._reused[:, None]
            new = self._old if new is None else xp.where(reused[:, :, None], self._old, new)
            parameters = xp.where(reused, self._then, parameters)
        if self._evaluations <= KEPT:
            self._kept = (parameters, index, new)
        return new


class LastRho:
    """Each draw's persistence at its last evaluation, which saves a pass when its search ends."""

    noted: Array = None
    """(draws, 1 + 2 k) rho, its gradient and theta."""

    def note(self, index: Array, rho: Array, gradient: Array, theta: Array) -> None:
        """Of the draws `index`. A search begins with all its draws."""
        xp = namespace(theta)
        new = xp.concat([rho[:, None], gradient, theta], axis=1)
        if self.noted is None:
            self.noted, self._all = new, index
        self.noted = update(self.noted, xp.any(self._all[:, None] == index, axis=1), new)

    def at(self, theta: Array) -> Array:
        """(draws,) a first-order term covers the very short step to each search's end."""
        k, last = theta.shape[1], self.noted
        return last[:, 0] + namespace(theta).vecdot(last[:, 1 : k + 1], theta - last[:, k + 1 :])
