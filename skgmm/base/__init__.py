"""What a new estimator needs; see the manual's page on extending skgmm."""

from skgmm._data.dataset import Dataset
from skgmm._gmm.model import MomentModel
from skgmm._gmm.problem import Problem
from skgmm.base._estimator import MomentEstimator
from skgmm.base._function_model import FunctionModel

__all__ = ["Dataset", "FunctionModel", "MomentEstimator", "MomentModel", "Problem"]
