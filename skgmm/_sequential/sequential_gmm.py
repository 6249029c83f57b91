from skgmm.base import MomentEstimator


class SequentialGMM(MomentEstimator):
    pass
