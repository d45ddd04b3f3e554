import os

# Each test process takes one core, so BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from support import GL, KLEM, QUICK, fit_klem

import pymc_regularity as pr


@pytest.fixture(scope="session")
def string_fit():
    return fit_klem(pr.String(KLEM), conditions="all", **QUICK)


@pytest.fixture(scope="session")
def free_fit():
    return fit_klem(None, GL, **QUICK)
