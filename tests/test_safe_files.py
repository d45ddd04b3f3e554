"""A saved fit is data: no file runs code, damage is named, and saving keeps what was there."""

import json
import shutil
from pathlib import Path

import h5py
import pytest
from support import QUICK

import pymc_regularity as pr

STATES = pr.datasets.load("equipment")
FORMULA = "log(value_added) ~ log(capital) + log(labor)"
VERSION_1 = Path(__file__).parent / "saved" / "format1_frontier_pymc6.nc"


@pytest.fixture(scope="module")
def fit():
    return pr.fit_frontier(FORMULA, STATES, "production", draws=300, tune=200, chains=2, **QUICK)


def edit(path, change):
    with h5py.File(path, "r+") as file:
        saved = json.loads(file["regularity"].attrs["specification"])
        change(saved)
        file["regularity"].attrs["specification"] = json.dumps(saved)


@pytest.mark.parametrize(
    "term",
    [
        "log(labor + (np.savetxt('{marker}', []) or 0))",
        "{{labor.to_csv('{marker}') or labor}}",
        "I(labor + open('{marker}', 'w').write(''))",
        "C(labor, [open('{marker}', 'w') for _ in 'a'])",
        "np.log(labor.pipe(lambda x: x.to_csv('{marker}') or x))",
    ],
)
def test_a_formula_in_a_file_runs_nothing(term, tmp_path):
    path, marker = shutil.copy(VERSION_1, tmp_path), tmp_path / "marker"

    def plant(saved):  # version 1 has no checksum, so only the check of the formula stands between
        formula = f"log(value_added) ~ {term.format(marker=marker)}"
        saved.update(form=None, region=None, conditions=[])
        saved["settings"].update(formula=formula, kind="production")

    edit(path, plant)
    with pytest.raises(pr.DataError, match="formula"):
        pr.load(path)
    assert not marker.exists()


@pytest.mark.parametrize(
    "change",
    [
        lambda saved: saved["settings"].update(formula="log(value_added) ~ log(labor) + capital"),
        lambda saved: saved["settings"].update(surprise=1),
        lambda saved: saved.update(result="other"),
        lambda saved: saved.pop("data"),
    ],
)
def test_an_edited_specification_is_damage(fit, change, tmp_path):
    fit.save(tmp_path / "fit.nc")
    edit(tmp_path / "fit.nc", change)
    with pytest.raises(pr.DataError):
        pr.load(tmp_path / "fit.nc")


def test_a_changed_draw_is_damage(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file["posterior/beta"][0, 5, 1] = 0.0
    with pytest.raises(pr.DataError, match="posterior"):
        pr.load(tmp_path / "fit.nc")


def test_an_unusual_formula_opens_when_it_is_passed_again(tmp_path):
    formula = "log(value_added) ~ log(capital) + I(labor.rank())"
    fit = pr.fit_frontier(formula, STATES, "production", errors="exponential", draws=0)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(pr.DataError, match="formula="):
        pr.load(tmp_path / "fit.nc")
    assert str(pr.load(tmp_path / "fit.nc", formula=formula).summary()) == str(fit.summary())


def test_saving_keeps_permissions_and_links(fit, tmp_path):
    path, link = tmp_path / "fit.nc", tmp_path / "link.nc"
    path.touch(0o600)
    link.symlink_to(path)
    fit.save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert str(pr.load(path).summary()) == str(fit.summary())
