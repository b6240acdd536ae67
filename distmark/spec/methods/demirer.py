"""Settings of Demirer's estimator."""

from typing import Literal

from distmark.spec.methods.markov import ChoiceSpec


class DemirerSpec(ChoiceSpec):
    method: Literal["demirer"] = "demirer"
