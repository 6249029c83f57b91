from skgmm.base import MomentEstimator


class PartiallyLinearGMM(MomentEstimator):
    pass
