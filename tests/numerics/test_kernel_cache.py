"""The kernels' machine code is reused only while it is that of today's sources."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_regularity as pr
from pymc_regularity.numerics.linear.caching import sources_of
from pymc_regularity.numerics.linear.compiling import kernel

pytestmark = pytest.mark.no_model

PACKAGE = Path(pr.__file__).parent
DECORATOR = "from pymc_regularity.numerics.linear.compiling import kernel\n"
FILES = {
    "constant.py": "FACTOR = 2\n",
    "callee.py": DECORATOR
    + "from pymc_regularity import constant\n@kernel\ndef times(x): return constant.FACTOR * x\n",
    "caller.py": DECORATOR
    + "from pymc_regularity.callee import (\n    times,\n)\n"
    + "@kernel\ndef outer(x): return times(x) + 1\n",
}


@pytest.fixture
def package(tmp_path):
    """The decorators, without the import of PyMC, beside a kernel that reaches two other files."""
    folder = tmp_path / "pymc_regularity"
    shutil.copytree(PACKAGE, folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name, text in (FILES | {"__init__.py": ""}).items():
        (folder / name).write_text(text)
    return folder


def start(package, argument, before=""):
    program = f"""
from numba.core import event
from pymc_regularity.caller import outer
{before}
with event.install_recorder("numba:compile") as compiles:
    print(outer({argument}), "compiled" if compiles.buffer else "cached")
"""
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    options = {"cwd": package.parent, "env": environment, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-B", "-c", program], **options)


def call(package, argument, before=""):
    return start(package, argument, before).communicate(timeout=120)[0].strip()


def entries(package):
    return sorted(package.glob("__pycache__/caller.*"))


def test_an_upgrade_of_any_source_is_noticed(package):
    assert call(package, 10) == "21 compiled"
    (package / "base" / "printing.py").write_text("# no kernel can reach this file")
    assert call(package, 10) == "21 cached"
    (package / "constant.py").write_text("FACTOR = 3\n")
    assert call(package, 10) == "31 compiled"
    assert len(entries(package)) == 1


def test_two_first_compiles_at_once_keep_their_own_code(package):
    wait_for_the_other = """
import os, pathlib, time
def replace(source, target, replace=os.replace):
    if "caller" in str(target):
        pathlib.Path(f"ready{os.getpid()}").touch()
        while len(list(pathlib.Path().glob("ready*"))) < 2:
            time.sleep(0.01)
    replace(source, target)
os.replace = replace
"""
    for process in [start(package, x, wait_for_the_other) for x in (3, 3.25)]:
        process.communicate(timeout=120)
    assert [call(package, x) for x in (3, 3.25)] == ["7 cached", "7.5 cached"]


def test_a_full_disk_or_a_damaged_entry_costs_only_a_compile(package):
    fill_the_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert call(package, 10, fill_the_disk) == "21 compiled"
    assert list(package.glob("__pycache__/*")) == []
    call(package, 10)
    [entry] = entries(package)
    entry.write_bytes(entry.read_bytes()[:-200])
    assert call(package, 10) == "21 compiled"


def test_the_sources_of_a_kernel_are_all_that_python_imports_for_it(package):
    program = (
        "import sys, pymc_regularity.numerics.chains.leapfrog\n"
        "print(*(m.__file__ for n, m in sys.modules.items() if n.startswith('pymc')), sep='\\n')"
    )
    output = subprocess.check_output([sys.executable, "-c", program], cwd=package.parent, text=True)
    imported = {PACKAGE / Path(line).relative_to(package) for line in output.splitlines()}
    expected = {file for file in imported if file.name != "__init__.py"}
    assert sources_of(PACKAGE / "numerics" / "chains" / "leapfrog.py") == expected


def test_kernels_compile_where_no_cache_can_be_written():
    names = {}
    exec("def double(x): return 2 * x", names)  # with no file, Numba has no place for a cache
    assert kernel(names["double"])(2.0) == 4.0
