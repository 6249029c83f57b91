"""Everything that defines one estimation."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from skgmm._data.dataset import Dataset
from skgmm._gmm.model import MomentModel
from skgmm._gmm.protocols import AdditivelySeparable
from skgmm._gmm.settings import Settings
from skgmm._optimize.restriction import Restriction
from skgmm._optimize.space import ParameterSpace
from skgmm._utils.linalg import Array
from skgmm.exceptions import GMMWarning


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """One estimation, ready to be solved, as ``make_problem`` returns it.

    It cannot be changed. ``fit`` solves it, and each tool starts from it.

    Attributes
    ----------
    data : Dataset or None
        The data; None for published moments.
    model : MomentModel
        The moments that are fitted.
    notes : tuple of Warning
        What reading the data and the options gave cause to warn of.
    """

    data: Dataset | None
    # All moments, fitted or not.
    full: MomentModel
    model: MomentModel
    space: ParameterSpace
    start: Array
    settings: Settings
    # Positions of the moments that the held-out score judges.
    scored: Array
    notes: tuple[GMMWarning, ...] = ()

    @classmethod
    def of(cls, model: MomentModel, settings: Settings) -> "Problem":
        positions = model.basis.positions
        return cls(None, model, model, model.space, model.start, settings, positions)

    def __repr__(self) -> str:
        return (
            f"Problem({self.model.rows.n} observations, moments "
            f"{self.model.basis.names}, parameters {self.space.names})"
        )

    @cached_property
    def constant_covariance(self) -> bool:
        model, settings = self.model, self.settings
        centred = settings.covariance.center and settings.weight_covariance.center
        if model.calibration is not None:
            return False
        return isinstance(model, AdditivelySeparable) and model.has_constant_covariance(
            centred
        )

    @property
    def repeats_rows(self) -> bool:
        # A simulated model turns frequency weights into copies of the data's rows.
        counted = self.data is not None and self.data.rows.counts is not None
        return counted and self.model.rows.counts is None and self.model.members is None

    def subset(self, positions: Array) -> MomentModel:
        """Return the model of some of all the moments."""
        for model in (self.model, self.full):
            if positions.tolist() == model.basis.positions.tolist():
                return model
        return self.full.select(positions)

    def fitting(self, positions: Array) -> "Problem":
        """Return the problem of fitting other moments."""
        return replace(self, model=self.subset(positions))

    def restricted(self, restriction: Restriction) -> "Problem":
        """Return the problem under a further restriction."""
        return replace(self, space=self.space.restricted(restriction))

    def recentred(self, raw_means: Array) -> "Problem":
        """Return the problem whose moments should equal `raw_means`, not zero."""
        model = self.model.recentred(raw_means)
        full = model if self.full is self.model else self.full
        return replace(self, full=full, model=model)

    def using(self, **settings: Any) -> "Problem":
        """Return the problem under other settings."""
        return replace(self, settings=replace(self.settings, **settings))
