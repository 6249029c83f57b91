"""The mean as a function of the index, and the residuals that it gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from skgmm._utils.linalg import Array

Function = Callable[[Array], Array]


class Link(NamedTuple):
    """The `mean` at an index, its `slope`, the slope of that, and its `inverse`."""

    name: str
    mean: Function
    slope: Function
    bend: Function
    inverse: Function

    @property
    def upper(self) -> float:
        return np.inf if self.name == "log" else 1.0

    def deviance(self, y: Array, mean: Array) -> Array:
        """Return half of each row's Poisson or Bernoulli deviance."""
        rest = 0.0 if self.name == "log" else special.kl_div(1 - y, 1 - mean)
        return special.kl_div(y, mean) + rest


def _logistic_density(index: Array) -> Array:
    return special.expit(index) * special.expit(-index)


def _normal_density(index: Array) -> Array:
    return np.exp(-np.square(index) / 2) / np.sqrt(2 * np.pi)


def _logistic_bend(index: Array) -> Array:
    return -np.tanh(index / 2) * _logistic_density(index)


def _normal_bend(index: Array) -> Array:
    return -index * _normal_density(index)


def _mills(index: Array) -> Array:
    """Return the normal density over its integral, also far out in the tails."""
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


LINKS = {
    "log": Link("log", np.exp, np.exp, np.exp, np.log),
    "logit": Link(
        "logit", special.expit, _logistic_density, _logistic_bend, special.logit
    ),
    "probit": Link(
        "probit", special.ndtr, _normal_density, _normal_bend, special.ndtri
    ),
}


class Residual(NamedTuple):
    """Its `errors` are "additive", "multiplicative", or the likelihood's "score"."""

    link: Link
    errors: str

    def __call__(self, y: Array, index: Array) -> tuple[Array, Array]:
        """Return the residuals, and their working weights: how fast they fall."""
        link = self.link
        if self.errors == "score" and link.name == "probit":
            up, down = _mills(index), _mills(-index)
            weights = y * up * (up + index) + (1 - y) * down * (down - index)
            return y * up - (1 - y) * down, weights
        mean = link.mean(index)
        if self.errors == "multiplicative":
            ratio = np.divide(y, mean, out=np.zeros_like(mean), where=y > 0)
            if link.name == "log":
                return ratio - 1, ratio
            return ratio - 1, np.where(y > 0, ratio * link.slope(index) / mean, 0.0)
        if link.name == "log":
            return y - mean, mean
        # Near one, y - mean would lose its digits.
        return y * link.mean(-index) - (1 - y) * mean, link.slope(index)

    def describe(self) -> str:
        link, errors = self
        if errors == "score":
            family = "Poisson" if link.name == "log" else "Bernoulli"
            return f"{link.name}, by {family} quasi-likelihood"
        residual = "y - mean" if errors == "additive" else "y / mean - 1"
        return f"{link.name}, with {errors} errors {residual}"
