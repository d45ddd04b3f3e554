"""A saved fit is data: no file runs code or takes the machine's memory, and damage is named."""

import faulthandler
import json
import shutil
import subprocess
import sys
import tracemalloc
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import QUICK, TESTS

import pymc_regularity as pr
from pymc_regularity.results.saved_fit import read_saved_fit
from pymc_regularity.workflows.loading import rebuild

STATES = pr.datasets.load("equipment")
FORMULA = "log(value_added) ~ log(capital) + log(labor)"
VERSION_1 = TESTS / "saved" / "format1_frontier_pymc6.nc"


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
    ("name", "formula"),
    [
        ("open('marker', 'w')", "`{name}` + value_added ~ log(np)"),
        ("open('marker', 'w')", "`{name}`:value_added ~ log(np) + `{name}` - land"),
        ("print.__self__.leave_marker", "value_added ~ Q('np') + Q('{name}') + np.where({name})"),
    ],
)
def test_the_name_of_a_column_in_a_file_runs_nothing(name, formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("builtins.leave_marker", lambda _: Path("marker").touch(), raising=False)

    def plant(saved):
        for column in saved["data"]["columns"]:
            column["name"] = {"capital": "np", "labor": name}.get(column["name"], column["name"])
        saved.update(form=None, region=None, conditions=[])
        saved["settings"].update(formula=formula.format(name=name), kind="production")

    edit(path := shutil.copy(VERSION_1, tmp_path), plant)
    with pytest.raises(pr.DataError):
        pr.load(path)
    assert not Path("marker").exists()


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


def unwritten(group):
    group.create_dataset("huge", (10**12,), "f8", chunks=(10**6,))


def huge_chunk(group):
    group.create_dataset("small", (1,), "f8", maxshape=(None,), chunks=(4 * 10**8,))


def one_long_text(group):
    group["text"] = np.array(["a"] * 20_000 + ["b" * 20_000], dtype=h5py.string_dtype())


def long_filler(group):
    group.create_dataset("text", (10**5,), h5py.string_dtype(), fillvalue="b" * 50_000)


def inflating_chunk(group):
    small = group.create_dataset("small", (10,), "f8", compression="gzip")
    small.id.write_direct_chunk((0,), zlib.compress(bytes(10**7)))


def compressed_column(group):
    group.create_dataset("zeros", data=np.zeros(10**7, "u1"), compression="gzip")


def padded(group):
    group["long"] = np.arange(2_000.0)
    group["long"].make_scale()
    short = group.create_dataset("short", (1, 1, 1), "f8", maxshape=(None,) * 3)
    for axis in short.dims:
        axis.attach_scale(group["long"])


def circle(group):
    group["again"] = group


def crowd(group):
    for index in range(5_000):
        group[f"again{index}"] = group["column_0"]


def other_file(group):
    group["other"] = h5py.ExternalLink(VERSION_1, "posterior")


def values_in_another_file(group):
    group.create_dataset("other", (10,), "u1", external=[(VERSION_1, 0, 10)])


@pytest.mark.parametrize(
    ("add", "cause"),
    [
        (unwritten, "bytes of values"),
        (huge_chunk, "bytes of values"),
        (one_long_text, "bytes of values"),
        (long_filler, "one piece"),
        (inflating_chunk, "larger than it declares"),
        (compressed_column, "bytes of data"),
        (padded, "shape of its dimensions"),
        (circle, "groups inside groups"),
        (crowd, "5,000 groups and variables"),
        (other_file, "is a link"),
        (values_in_another_file, "another file"),
    ],
)
def test_what_a_file_declares_is_refused_before_it_is_read(add, cause, tmp_path):
    path = shutil.copy(VERSION_1, tmp_path)  # it has no checksum to refuse it first
    with h5py.File(path, "r+") as file:
        add(file["regularity"])
    tracemalloc.start()
    try:
        with pytest.raises(pr.DataError, match=cause):
            pr.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_a_compressed_group_that_was_added_opens(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    draws = fit.idata["posterior"]["beta"].to_dataset()
    options = {"engine": "h5netcdf", "encoding": {"beta": {"zlib": True, "shuffle": True}}}
    draws.to_netcdf(tmp_path / "fit.nc", "a", group="prior", **options)
    assert pr.load(tmp_path / "fit.nc").idata["prior"]["beta"].equals(draws["beta"])


def test_a_broken_heap_of_text_is_damage_and_not_a_loop(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    content = bytearray((tmp_path / "fit.nc").read_bytes())
    first_object = content.index(b"GCOL") + 16
    content[first_object : first_object + 16] = bytes(16)
    (tmp_path / "fit.nc").write_bytes(content)
    faulthandler.dump_traceback_later(60, exit=True)  # nothing else could end HDF5's loop
    try:
        with pytest.raises(pr.DataError, match="heap of text"):
            pr.load(tmp_path / "fit.nc")
    finally:
        faulthandler.cancel_dump_traceback_later()


def in_form(**settings):
    return lambda saved: saved["form"]["settings"].update(settings)


def restricted(*equalities, times=1):
    def change(saved):
        for _ in range(times):
            saved["form"] = {"restricted": saved["form"], "equalities": equalities}

    return change


def names(count):
    return [f"x{j}" for j in range(count)]


SUM = "(intercept + capital + labor + capital:labor + labor:labor + capital:capital)"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (in_form(inputs=names(20_000)), "60 prices"),
        (in_form(shifters=names(20_000)), "10,000 shifters"),
        (in_form(inputs=names(2), output="y" * 2_000), "1,000 characters"),
        (lambda saved: saved["form"].update(levels={"g": names(10**5)}), "10,000 shifters"),
        (
            lambda saved: (
                saved.update(
                    form={"class": "Translog", "settings": {"prices": names(60), "trend": "t"}}
                )
                or in_form(shifters=[f"s{j}" for j in range(100)])(saved)
            ),
            "5,000 coefficients",
        ),
        (
            lambda saved: saved.update(
                form={"class": "AIM", "settings": {"prices": names(3), "order": 10**9}}
            ),
            "the limit is 2,000",
        ),
        (restricted("labor = 0.3", times=200), "100 levels of nesting"),
        (restricted("labor = " + "1 + " * 50_000 + "1"), "characters of restrictions"),
        (restricted("labor = " + "0" * 30_000, times=4), "characters of restrictions"),
        (restricted(*["0 = 0"] * 30_000), "1,000 restrictions"),
        (lambda saved: in_form(inputs=names(60))(saved) or restricted(times=90)(saved), "squared"),
        (restricted("*".join([SUM] * 100) + " = 0"), "Cannot read"),
        (lambda saved: saved.update(region=saved["region"] * 2_000), "1,000 parts"),
    ],
)
def test_a_specification_past_a_limit_is_refused(change, cause, tmp_path):
    path = shutil.copy(VERSION_1, tmp_path)
    edit(path, change)
    with pytest.raises(pr.DataError, match=cause):
        pr.load(path)


def test_draws_of_the_wrong_shape_never_reach_a_kernel(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with (tmp_path / "fit.nc").open("rb") as stream:
        saved = read_saved_fit(stream, "it")
    turned = saved.draws["posterior"].transpose("coefficient", ...)
    with pytest.raises(pr.DataError, match="by chain and draw"):
        rebuild(saved._replace(draws={"posterior": turned}), "it")


@pytest.mark.no_model
@pytest.mark.slow
@pytest.mark.parametrize(("target", "count"), [("formulas", 1_000), ("specifications", 400)])
def test_random_text_gives_a_result_or_our_own_error(target, count):
    program = TESTS / "fuzzing.py"
    done = subprocess.run(
        [sys.executable, program, target, str(count)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    endings = json.loads(done.stdout.splitlines()[0])
    assert endings["results"] > count / 20 and sum(endings.values()) == count
