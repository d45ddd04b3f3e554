"""Users' text stays text: in LaTeX, spreadsheets, HTML and progress bars."""

import csv
import io
import pickle
import re
import shutil
import subprocess
import time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from simulations import PANEL_COLUMNS, frontier_panel, leontief_panel
from support import QUICK, TESTS

import pymc_regularity as pr
from pymc_regularity.base import progress
from pymc_regularity.base.result_table import ResultTable

pytestmark = pytest.mark.filterwarnings("ignore::pymc_regularity.RegularityWarning")
LABELS = ["=1+1", "[R&D] 5%_#", r"<b>\input{x}$a^2$ ~|--"]
FIRMS = ["*", "@SUM(1)", "#N/A", "{=1}", "-a", "http://x", "é", "two\nlines", "+10%", "`"]
SHORT = QUICK | {"draws": 30, "tune": 30, "chains": 2}


@pytest.fixture(scope="module")
def fit():
    data = leontief_panel(np.random.default_rng(0), firms=10, effects=0.1)
    data = data.assign(**{"=firm_id": np.repeat(FIRMS, 6)})
    data.index = pd.IntervalIndex.from_breaks(range(61), "left", name="row_%")
    form = pr.GeneralizedLeontief(dict(zip(LABELS, "abc", strict=True)))
    panel = {"entity": "=firm_id", "effects": "fixed"}
    return pr.fit(form, data, region=pr.Points(data), **PANEL_COLUMNS, **panel, **SHORT)


@pytest.fixture(scope="module")
def tables(fit):
    farms = frontier_panel(np.random.default_rng(0), farms=10)
    farms = farms.assign(farm=np.repeat(FIRMS, 5)).rename(columns={"age": "=age_%"})
    options = {"errors": "half-normal", "entity": "farm", "inefficiency_scale": "`=age_%`"}
    frontier = pr.fit_frontier("log(y) ~ log(x)", farms, "production", **options, **SHORT)
    best = frontier.maximum_likelihood()
    test = fit.test(replications=19, random_seed=1)
    rows = fit.data.head(2)
    nested = pr.NestedCES(LABELS).calibrate([0.3, 0.3, 0.4], np.ones((3, 3)))
    return [
        *(fit.coefficient_table(), fit.elasticity_table(), fit.residuals(), fit.effects()),
        *(fit.error_covariance(), fit.predict(rows), test.statistics, test.violations),
        *(fit.mode().scenario(rows, {"a": 1.1}), fit.mode().check(fit.region).to_frame()),
        *(fit.mode().to_frame(), nested.to_frame(), fit.region.grid(fit.form).head()),
        *fit.summary().tables.values(),
        *(frontier.ols(), frontier.efficiency(), frontier.ranks(), frontier.marginal_effects()),
        *(frontier.predict(farms.head(2)), frontier.summary().estimates),
        best.estimates,
        *pr.compare_forms([0.3, 0.3, 0.4], {"=1": nested.form}, largest=[1], steps=2, points=16),
        fit.elasticity_table()[["mean"]].unstack().round(2).T,
        pd.concat({"=free_1": fit.effects(), "b": fit.effects()}, axis=1).reset_index(),
    ]


def test_every_table_keeps_its_text(tables):
    assert {type(table) for table in tables} == {ResultTable}


def test_latex_is_escaped(fit):
    text = fit.error_covariance().to_latex(escape=True)
    assert "\n{}[R\\&D] 5\\%\\_\\# &" in text
    assert r"\textless{}b\textgreater{}\textbackslash{}input\{x\}\$a\textasciicircum{}2\$" in text
    assert r"=firm\_id" in fit.effects().to_latex()


def test_latex_of_the_users_own_and_pandas_options_still_serve(fit):
    table = fit.summary().estimates.head(1).set_axis([r"$\beta_1$"])
    text = table.to_latex(columns=["5%"], formatters={"5%": lambda value: "low"})
    assert r" & 5\% \\" in text and r"$\beta_1$ & low \\" in text
    assert table.to_latex(escape=False) == pd.DataFrame(table).to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_manuals_call_compiles_for_every_table(tables, tmp_path):
    page = (TESTS.parent / "docs" / "getting-started.md").read_text("utf-8")
    [options] = re.findall(r'table\.to_latex\("elasticities\.tex", (.*)\)', page)
    body = "\n\n".join(table.to_latex(**eval(f"dict({options})")) for table in tables)
    opening = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{opening}\n{body}\n\\end{{document}}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_no_label_is_a_formula_in_excel(fit, tables, engine, tmp_path):
    with pd.ExcelWriter(tmp_path / "all.xlsx", engine) as writer:
        for position, table in enumerate(tables):
            table.to_excel(writer, sheet_name=str(position))
    book = openpyxl.load_workbook(tmp_path / "all.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells} <= {"s", "inlineStr", "n"}  # text and numbers
    assert not any(cell.hyperlink for cell in cells)
    fit.effects().to_excel(tmp_path / "one.xlsx", engine=engine)
    header, *rows = openpyxl.load_workbook(tmp_path / "one.xlsx").active.values
    assert header == ("=firm_id", *LABELS) and [row[0] for row in rows] == sorted(FIRMS)
    np.testing.assert_allclose([row[1:] for row in rows], fit.effects())


def test_no_label_is_a_formula_in_csv(fit):
    header, *rows = csv.reader(io.StringIO(fit.effects().to_csv()))
    assert header == ["'=firm_id", "'=1+1", *LABELS[1:]]
    assert {row[0] for row in rows} - set(FIRMS) == {"'@SUM(1)", "'-a"}
    ordinary = fit.residuals().iloc[:, 1:]
    assert ordinary.to_csv(sep=";") == pd.DataFrame(ordinary).to_csv(sep=";")


def test_numbers_that_were_formatted_are_written_as_they_are():
    cells = ["-2,295.5", "-0.23***", "-1.0e-03 (-1.0)", "--", "-inf", "p<0.05"]
    table = ResultTable({"estimate": cells})
    assert (table.to_csv(), table.to_latex()) == (
        pd.DataFrame(table).to_csv(),
        pd.DataFrame(table).to_latex(),
    )


def test_a_table_serves_where_a_plain_frame_did(fit):
    table = fit.elasticity_table()
    plain = pd.DataFrame(table.to_numpy(), table.index, table.columns)
    pd.testing.assert_frame_equal(table, plain)
    assert table.compare(plain).empty
    assert b"pymc_regularity" not in pickle.dumps(table)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(table)), plain)


def test_html_is_escaped(fit):
    for shown in (fit.summary(), fit.effects(), fit.mode().to_frame()):
        assert "&lt;b&gt;" in shown._repr_html_() and "<b>" not in shown._repr_html_()


def test_progress_shows_a_name_as_it_is(monkeypatch, capsys):
    def slow_cost(local):
        time.sleep(0.1)
        return local.cost

    for name, seconds in {"QUIET_SECONDS": 0, "WORTH_NAMING": 0, "REFRESH_SECONDS": 0.005}.items():
        monkeypatch.setattr(progress, name, seconds)
    monkeypatch.setenv("FORCE_COLOR", "1")
    own = pr.Condition(slow_cost, "[/x] [red] :smile: {0}\x1b[2J")
    report = pr.CobbDouglas(["a", "b"]).bind([0, 0.5]).check(pr.Points({"a": 1, "b": 1}), [own])
    assert report.regular and "Checking [/x] [red] :smile: {0} [2J" in capsys.readouterr().err
