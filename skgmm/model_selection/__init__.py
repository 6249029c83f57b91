"""Choosing moments, instruments and bandwidths."""

from skgmm.model_selection._andrews import NearestToAndrews
from skgmm.model_selection._search import MomentSearchCV
from skgmm.storage import publish as _publish

__all__ = ["MomentSearchCV", "NearestToAndrews"]

_publish(globals())
