"""The bias that absorbed effects cause in short groups (incidental parameters).

Only the Poisson quasi-likelihood is free of it. Otherwise it is about in proportion to
levels / n, and so in standard errors to levels / sqrt(n).
"""

from collections.abc import Iterator

from skgmm._data.absorption import Absorber
from skgmm._diagnostics.checked_fit import Remark
from skgmm.exceptions import GMMWarning, IdentificationWarning

# From so many levels for each root of n, the bias shows in the manual's simulations.
# From half as many, the summary has a note.
MANY_LEVELS = {"additive": 2.5, "multiplicative": 1.25}
CAUSES = {
    "additive": "instruments and additive errors",
    "multiplicative": 'errors="multiplicative"',
}


def short_groups(absorber: Absorber, n: int, errors: str) -> Iterator[GMMWarning]:
    if errors not in MANY_LEVELS:
        return
    levels = sum(basis.rank for basis in absorber.bases)
    if (excess := levels / n**0.5 / MANY_LEVELS[errors]) > 0.5:
        yield (IdentificationWarning if excess > 1 else Remark)(
            f"The groups are short: `absorb` has {levels:,} levels, with "
            f"{n / levels:.3g} rows for each. With {CAUSES[errors]} the estimates may "
            "then be biased (incidental parameters), and intervals cover too seldom. "
            "Absorb coarser effects, or use the Poisson quasi-likelihood, with a first "
            "stage's residual as a regressor in place of instruments."
        )
