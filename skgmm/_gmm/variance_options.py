"""What the options `inference`, `variance` and `leverage` mean."""

from typing import NamedTuple

# For a tool's own fits, whose standard errors need no correction.
PLAIN = {"variance": "sandwich", "inference": "asymptotic", "leverage": None}


class VarianceOptions(NamedTuple):
    """`form` is the option `variance`. Nothing else compares the `inference` text."""

    inference: str
    form: str = "sandwich"
    leverage: str | None = None

    @property
    def asymptotic(self) -> bool:
        return self.inference == "asymptotic"

    @property
    def dof(self) -> bool:
        """Whether the variance takes n / (n - k), and Wald tests t and F."""
        return self.inference == "dof"

    @property
    def finite_sample(self) -> bool:
        """Whether all tests allow for the noise in the weight and in S."""
        return self.inference == "finite-sample"

    @property
    def corrected(self) -> bool:
        """Whether the variance undoes the pull of each row on the estimate."""
        return self.finite_sample or self.leverage is not None
