"""Reading a saved fit. docs/saving.md describes the format."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pymc_regularity.base.columns import as_names
from pymc_regularity.base.errors import DataError, PassAgainError
from pymc_regularity.base.interrupts import interrupts_held
from pymc_regularity.base.types import Record
from pymc_regularity.economics.common.equations import Observed
from pymc_regularity.economics.common.form import Form
from pymc_regularity.economics.cost.technology import Technology
from pymc_regularity.economics.production.technology import ProductionTechnology
from pymc_regularity.estimation.errors.choice import Dependence
from pymc_regularity.estimation.formulas.saved import SavedText
from pymc_regularity.estimation.formulas.terms import expand_terms
from pymc_regularity.estimation.formulas.text import FormulaText, sides_of
from pymc_regularity.estimation.frontiers.composed import ROLES, ErrorOptions
from pymc_regularity.model.compat import inference_data
from pymc_regularity.regularity.conditions.shaped import Conditions
from pymc_regularity.results import specification
from pymc_regularity.results.result import FORMAT_VERSION
from pymc_regularity.results.saved_file import GROUP, read_groups
from pymc_regularity.workflows.frontiers.result import FrontierFit
from pymc_regularity.workflows.systems.result import Fit

Loaded = Fit[Technology] | FrontierFit[ProductionTechnology]
# The settings of each kind of result. A file may lack any but the first few, which version 1 had.
_SETTINGS: dict[str, Record] = {
    Fit.saved_name: Observed()._asdict() | Dependence()._asdict(),
    FrontierFit.saved_name: ErrorOptions()._asdict()
    | dict.fromkeys(("formula", "kind", "cost", "prior", "logged"))
    | {"mass_elsewhere": 0.0},
}


def _pick(settings: Record, fields: Sequence[str]) -> Record:
    return {name: settings[name] for name in fields}


def _marked_formulas(settings: Record, vouched: list[str]) -> Record:
    """The formulas among the settings: the user's own text if it was passed again, else marked."""
    texts = {key: settings[key] for key in ("formula", *ROLES) if settings[key] is not None}
    if strangers := [text for text in vouched if text not in texts.values()]:
        raise PassAgainError(
            f"The saved fit has no formula {strangers[0]!r}. It has {list(texts.values())}."
        )
    return {key: text if text in vouched else SavedText(text) for key, text in texts.items()}


def _as_fitted_in_version_1(text: str, data: pd.DataFrame) -> str:
    """Version 1 read operators on the left as those of terms: ``a - b ~ x`` fitted ``a``."""
    same_origin = type(text)
    left, right = sides_of(text)
    as_terms = FormulaText(same_origin(f"0 + {left}"), data)
    [term] = expand_terms(as_terms)
    known = as_terms.factors
    response = " * ".join(known[f.expr].source if f.expr in known else f.expr for f in term.factors)
    return text if response == left.strip() else same_origin(f"{response} ~{right}")


def _rebuild(
    saved: Record,
    group: xr.Dataset,
    version: int,
    form: Form[object] | None,
    conditions: Conditions,
    vouched: list[str],
) -> Loaded:
    defaults = _SETTINGS[saved["result"]]
    if unknown := set(saved["settings"]) - set(defaults):
        raise ValueError(f"unknown settings {sorted(unknown)}")
    settings = defaults | saved["settings"]
    data = specification.rebuild_data(group, saved["data"])
    rebuilt: Any = saved["form"] and specification.rebuild_form(saved["form"], form)
    region = saved["region"] and specification.rebuild_region(saved["region"])
    chosen = None
    if rebuilt is not None:
        chosen = specification.rebuild_conditions(saved["conditions"], rebuilt, conditions)
    if saved["result"] == Fit.saved_name:
        dependence = Dependence(**_pick(settings, Dependence._fields))
        return Fit(
            rebuilt,
            data,
            region,
            chosen,
            **_pick(settings, Observed._fields),
            dependence=dependence,
        )
    settings |= _marked_formulas(settings, vouched)
    if version == 1 and settings["formula"] is not None:
        settings["formula"] = _as_fitted_in_version_1(settings["formula"], data)
    options = ErrorOptions(**_pick(settings, ErrorOptions._fields))
    own = _pick(settings, ("formula", "kind", "cost", "errors", "prior", "logged"))
    result = FrontierFit(rebuilt, data, region, chosen, **own, options=options)
    result._mass_elsewhere = float(settings["mass_elsewhere"])
    return result


def _checked_draws(
    result: Loaded, datasets: Mapping[str, xr.Dataset], version: int
) -> dict[str, xr.Dataset]:
    labels = datasets["posterior"]["beta"]["coefficient"].to_numpy().tolist()
    if labels != result.coefficient_names:
        raise ValueError(f"the draws are of {labels}, not of {result.coefficient_names}")
    datasets = dict(datasets)
    if version == 1 and isinstance(result, Fit) and "log_likelihood" in datasets:
        # Version 1 stored densities of each form's own equations, which could not be compared.
        equations = result._system.equations
        old = datasets["log_likelihood"]
        datasets["log_likelihood"] = old.assign(
            x=old["x"] + equations.log_jacobian(equations.observed)
        )
    return datasets


@interrupts_held()
def load(
    path: str | PathLike[str],
    *,
    form: Form[object] | None = None,
    conditions: Conditions = None,
    formula: str | Sequence[str] | None = None,
) -> Loaded:
    """Read a fit that ``save`` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path
        The file. One that is damaged or edited raises a ``DataError``.
    form, conditions
        Your own form or conditions, which a file cannot hold.
    formula
        The fit's formula or formulas again, if they use more than arithmetic and the usual
        functions on columns.

    Returns
    -------
    A ``Fit`` or a ``FrontierFit``.

    Examples
    --------
    >>> klem = pr.datasets.load("klem")
    >>> form = pr.CobbDouglas(["pK", "pL"], "y")
    >>> pr.fit(form, klem, quantities=["xK", "xL"], region=None, draws=0).save("fit.nc")
    >>> pr.load("fit.nc").form
    CobbDouglas(prices={'pK': 'pK', 'pL': 'pL'}, output=['y'])
    """
    with Path(path).open("rb") as stream:
        datasets, version = read_groups(stream, str(path), FORMAT_VERSION)
    try:
        group = datasets.pop(GROUP)
        saved = json.loads(group.attrs["specification"])
        result = _rebuild(saved, group, version, form, conditions, as_names(formula))
        if datasets:
            result._idata = inference_data(_checked_draws(result, datasets, version))
    except PassAgainError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DataError(
            f"{path} is damaged or was edited: it does not describe a fit. Copy it again, or "
            f"refit. ({type(error).__name__}: {error})"
        ) from error
    return result
