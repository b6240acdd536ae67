"""Blundell and Bond's difference and system GMM."""

from distmark.estimators.blundell_bond.estimator import BlundellBond

__all__ = ["BlundellBond"]
