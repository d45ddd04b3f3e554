"""Columns that hold logarithms, told by their names or by the accounts. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

import pymc_regularity as pr
from pymc_regularity.base.suspicions import is_named_as_log, may_be_named_as_log

pytestmark = pytest.mark.no_model

PLAIN = ["lnexp", "LnP", "log_exp", "logP", "logy", "lngdp", "lnG", "LNQ2"]
LIKELY = ["logexp", "logprice1", "LOGINC", "exp_log", "price1_ln", "priceLog", "real_lnp", "explog"]
OTHERS = ["logging", "logs", "log", "logistics", "catalog", "kiln", "lng", "LNG", "lng_price"]
OTHERS += ["p_lng", "loan", "lnd", "saw_log", "p_logs", "backlog", "technology", "Lincoln", "logit"]


@pytest.mark.parametrize("name", PLAIN + LIKELY + OTHERS)
def test_names(name):
    assert is_named_as_log(name) == (name in PLAIN)
    assert may_be_named_as_log(name) == (name not in OTHERS)


def households():
    rng = np.random.default_rng(0)
    prices, total = rng.lognormal(5, 0.3, (40, 2)), rng.lognormal(9, 0.3, (40, 1))
    quantities = rng.dirichlet([20, 20], 40) * total / prices
    return pd.DataFrame(np.c_[prices, quantities, total], columns=["pa", "pb", "qa", "qb", "x"])


def test_a_name_is_doubted_only_if_its_numbers_could_be_logs():
    data = households().assign(wa=lambda d: d.pa * d.qa / d.x, wb=lambda d: 1 - d.wa)
    form = pr.AlmostIdeal(["pa", "pb"], "exp_log")
    options = {"shares": ["wa", "wb"], "region": None, "draws": 0}
    pr.fit(form, data.assign(exp_log=data.x), **options)
    with pytest.warns(pr.DataWarning, match=r"\['exp_log'\] may already be logarithms"):
        pr.fit(form, data.assign(exp_log=np.log(data.x)), **options)


@pytest.mark.parametrize("log", [np.log, np.log10])
@pytest.mark.parametrize("logged", [["x"], ["pa", "pb"], ["pa", "pb", "qa", "qb", "x"], []])
@pytest.mark.parametrize(
    ("form", "options"),
    [(pr.AlmostIdeal(["pa", "pb"], "x"), {}), (pr.Translog(["pa", "pb"]), {"cost": "x"})],
)
def test_accounts_that_add_up_only_as_logs(form, options, logged, log):
    data = households()
    data[logged or ["x"]] = log(data[logged]) if logged else 2 * data[["x"]]
    with pytest.raises(pr.DataError, match="do not sum to 1") as refusal:
        pr.fit(form, data, quantities=["qa", "qb"], region=None, draws=0, **options)
    said = str(refusal.value)
    assert f"if {logged} hold logarithms" in said if logged else "logarithm" not in said
