"""Olley and Pakes's estimator: the stages of `lp`, with investment as the proxy.

Investment reveals productivity only where it is positive, so other rows are left out. Firms with
more capital outlast worse shocks, which biases capital's elasticity down unless `exit` is set.
"""

from distmark.estimators.lp import Lp
from distmark.fitting.exit import leavers

MUCH_EXIT = 0.05
"""The yearly exit rate from which an uncorrected estimate gets a warning."""


class Op(Lp):
    def caveats(self) -> list[str]:
        caveats = super().caveats()
        if not self.spec.exit and leavers(self.cell).mean() > MUCH_EXIT:
            caveats.append(
                f"More than {MUCH_EXIT:.0%} of firms leave each year. If they close, and are not "
                "just rotated out of a survey, capital's elasticity is likely too low. "
                "Set exit = true."
            )
        return caveats
