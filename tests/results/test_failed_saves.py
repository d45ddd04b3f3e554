"""A save keeps what was there: the old file if it fails, and its permissions and links if not."""

import os
import resource
from contextlib import contextmanager

import pandas as pd
import pytest

import pymc_regularity as pr

STATES = pr.datasets.load("equipment")
FORMULA = "log(value_added) ~ log(capital) + log(labor)"


@pytest.fixture(scope="module")
def small():
    return pr.fit_frontier(FORMULA, STATES, "production", draws=0)


@pytest.fixture(scope="module")
def large():
    numbers = STATES[["value_added", "capital", "labor"]]
    data = pd.concat([numbers * (1 + k / 997) for k in range(100)], ignore_index=True)
    return pr.fit_frontier(FORMULA, data, "production", draws=0)


@contextmanager
def disk_with_room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("names", [["fit.nc"], ["fit.nc", "backup.nc"]], ids=["alone", "linked"])
@pytest.mark.parametrize("room", [0, 3_000, 9_000, 40_000])
def test_a_full_disk_leaves_the_old_file_and_the_fit(small, large, names, room, tmp_path):
    path, *links = (tmp_path / name for name in names)
    small.save(path)
    old = path.read_bytes()
    for link in links:
        link.hardlink_to(path)
    with pytest.raises(OSError, match=r"fit\.nc"), disk_with_room_for(room):
        large.save(path)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == dict.fromkeys(
        names, old
    )
    large.save(path)
    assert [len(pr.load(file).data) for file in (path, *links)] == [2_500] * len(names)


def test_a_linked_file_that_cannot_be_mended_is_replaced_by_its_copy(
    small, large, tmp_path, monkeypatch
):
    path = tmp_path / "fit.nc"
    small.save(path)
    old = path.read_bytes()
    (tmp_path / "backup.nc").hardlink_to(path)

    def fail_on_the_target(descriptor):
        if os.fstat(descriptor).st_ino == path.stat().st_ino:
            os.ftruncate(descriptor, 10)
            raise OSError(5, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail_on_the_target)
    with pytest.raises(OSError, match="Input/output"):
        large.save(path)
    assert path.read_bytes() == old


def test_saving_keeps_permissions_and_links(small, tmp_path):
    path, link = tmp_path / "fit.nc", tmp_path / "link.nc"
    path.touch(0o640)
    link.symlink_to(path)
    small.save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    assert str(pr.load(path).summary()) == str(small.summary())


def test_any_name_that_a_file_can_have_serves(small, tmp_path):
    for name in ["n" * 252 + ".nc", "Zürich 模型", "no_suffix"]:
        small.save(tmp_path / name)
        assert pr.load(tmp_path / name).formula == FORMULA


def test_what_is_no_file_is_not_replaced(small, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in [tmp_path / "pipe", tmp_path, tmp_path / "missing" / "fit.nc"]:
        with pytest.raises(OSError, match=tmp_path.name):
            small.save(path)
    assert [file.is_fifo() for file in tmp_path.iterdir()] == [True]
