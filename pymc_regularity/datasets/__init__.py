"""Published data sets, each with its citation."""

from importlib.resources import files
from typing import Literal

import pandas as pd

__all__ = ["citation", "load"]

Name = Literal["klem", "electricity", "equipment"]

_CITATIONS = {
    "klem": (
        "Berndt and Wood (1975), US manufacturing 1947-71, with gross output, as tabulated for "
        "Berndt (1991), The Practice of Econometrics, chapter 9. p* are price indexes (1947 = 1), "
        "x* quantities, y output and t the year less 1946."
    ),
    "electricity": (
        "Christensen and Greene (1976), US electric utilities in 1970: the sample of Greene "
        "(1990), as distributed in the R package AER. The source misprints s_fuel for firms 45 "
        "and 112; here it is one minus the other two shares."
    ),
    "equipment": (
        "Zellner and Revankar (1969), US transportation equipment: state totals, as distributed "
        "in the R package AER."
    ),
}


def citation(name: Name) -> str:
    """The source of a data set, and what its columns mean.

    Parameters
    ----------
    name
        ``"klem"``, ``"electricity"`` or ``"equipment"``.
    """
    if name not in _CITATIONS:
        raise ValueError(f"There is no data set {name!r}. Choose from {list(_CITATIONS)}.")
    return _CITATIONS[name]


def load(name: Name) -> pd.DataFrame:
    """A bundled data set. Its ``attrs["citation"]`` credits the source.

    Parameters
    ----------
    name
        ``"klem"``, ``"electricity"`` or ``"equipment"``.

    Returns
    -------
    A table with a row for each year, firm or state, respectively.

    Examples
    --------
    >>> len(pr.datasets.load("klem"))
    25
    """
    source = citation(name)
    with files(__name__).joinpath(f"{name}.csv").open() as file:
        frame = pd.read_csv(file)
    frame.attrs["citation"] = source
    return frame
