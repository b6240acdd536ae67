"""Demirer's estimator, for technologies with labour-augmenting productivity."""

from distmark.estimators.demirer.estimator import Demirer

__all__ = ["Demirer"]
