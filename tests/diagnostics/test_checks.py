"""A family's own checks, and which checks each kind of fit pays for."""

import pickle

import pytest

from skgmm import GMMRegressor
from skgmm._diagnostics.checked_fit import Remark
from skgmm._linear.equations import EquationsModel
from skgmm._results.fit import fit_problem
from skgmm.datasets import make_iv
from skgmm.exceptions import DataWarning, IdentificationWarning

X, y = make_iv(200, n_instruments=3, random_state=0)


class CheckedModel(EquationsModel):
    def check_fit(self, fit):
        yield Remark(f"There are {len(fit.std_errors)} standard errors.")
        yield DataWarning("The family objects.")


class Checked(GMMRegressor):
    def make_model(self, data, settings):
        return CheckedModel(data, super().make_model(data, settings).system)


def weakly_identified():
    noise = make_iv(200, n_instruments=3, random_state=1)[0]
    noise[:, 0] = X[:, 0]
    return Checked(endogenous=0, instruments=[1, 2, 3], exogenous=[]), noise


def test_a_family_warns_last_and_its_remarks_reach_only_the_summary():
    model, data = weakly_identified()
    with pytest.warns((IdentificationWarning, DataWarning)) as caught:
        model.fit(data, y)
    assert [w.category for w in caught] == [IdentificationWarning, DataWarning]
    assert [*map(type, model.warnings_)] == [IdentificationWarning, DataWarning]
    stored = pickle.dumps(model)
    assert b"Remark" not in stored
    assert "Note: There are 2 standard errors." in pickle.loads(stored).summary().notes


def test_tools_do_not_pay_for_the_checks_of_a_report():
    model, data = weakly_identified()
    fit = fit_problem(model.make_problem(data, y))
    assert not fit.notes
    assert "first_stages" not in vars(fit)
