"""Minimum distance for (rho, beta), from slopes that should be (rho, beta, -rho beta)."""

import numpy as np

from distmark.kernels.device import Array, namespace
from distmark.kernels.linalg import apply, identity, join, select, whitener
from distmark.kernels.minimise import Surface


class CommonFactor:
    """`unrestricted` (draws, 1 + 2 k) are the slopes, with their `covariance`; `draws` may be 1."""

    def __init__(self, unrestricted: Array, covariance: Array) -> None:
        self._unrestricted, self._whiten = unrestricted, whitener(covariance)

    @staticmethod
    def slopes(parameters: Array) -> Array:
        """(draws, 1 + 2 k) from (rho, beta)."""
        lags = -parameters[:, :1] * parameters[:, 1:]
        return namespace(parameters).concat([parameters, lags], axis=1)

    @staticmethod
    def _jacobian(parameters: Array) -> Array:
        eye, column = identity(parameters), parameters[:, :, None]
        lags = -column[:, :1, :] * eye[1:, :] - column[:, 1:, :] * eye[:1, :]
        return join([eye, lags], axis=1)

    def __call__(self, parameters: Array, index: Array) -> Surface:
        whiten = select(self._whiten, index)
        gap = self.slopes(parameters) - select(self._unrestricted, index)
        return Surface.of(apply(whiten, gap), whiten @ self._jacobian(parameters))

    def starts(self, rho: np.ndarray) -> np.ndarray:
        """(1 + len(rho), 1 + k) on the host: the unrestricted estimate, and it with each `rho`."""
        starts = np.tile(self._unrestricted[:, : 1 + self._whiten.shape[1] // 2], (1 + len(rho), 1))
        starts[1:, 0] = rho
        return starts

    def response(self, parameters: np.ndarray) -> np.ndarray:
        """(1 + 2 k, 1 + 2 k) on the host: how the restricted slopes follow the unrestricted."""
        jacobian, whiten = self._jacobian(parameters)[0], self._whiten[0]
        return jacobian @ np.linalg.pinv(whiten @ jacobian) @ whiten
