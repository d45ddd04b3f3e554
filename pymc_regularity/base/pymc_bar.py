"""Where PyMC's own progress bar cannot be shown."""

import codecs
import sys
from importlib.util import find_spec
from typing import Any

from pymc_regularity.base.status_line import in_notebook
from pymc_regularity.base.types import Options

_STAND_INS = {"\N{THIN SPACE}": " ", "\N{HORIZONTAL ELLIPSIS}": "."}
_BAR_ERRORS = "pymc_regularity.progress"


def lacks_widgets() -> bool:
    """Whether this is a notebook in which PyMC's bar would only ask for ipywidgets."""
    return in_notebook() and find_spec("ipywidgets") is None


def wants_silence(sample_arguments: Options) -> bool:
    """Whether these arguments of ``pm.sample`` ask that no progress be shown."""
    return sample_arguments.get("progressbar") is False or bool(sample_arguments.get("quiet"))


def _output_is_unicode() -> bool:
    return (getattr(sys.stdout, "encoding", None) or "utf-8").lower().startswith("utf")


def without_unprintable_bar(sample_arguments: Options) -> Options:
    """Turn ``pm.sample``'s bar off if the output is not Unicode, as when Windows redirects it.

    The bar has characters that such output refuses, and the error would come after the sampling.
    """
    return sample_arguments if _output_is_unicode() else sample_arguments | {"progressbar": False}


def let_output_take_the_bar() -> None:
    """Let output that is not Unicode print the bar of a ``pm.sample`` that the user calls.

    We cannot turn that bar off, so its two special characters get plain stand-ins. Any other
    character is treated as it was.
    """
    before = getattr(sys.stdout, "errors", None) or "strict"
    if _output_is_unicode() or before == _BAR_ERRORS or not hasattr(sys.stdout, "reconfigure"):
        return

    def stand_in(error: Any) -> tuple[str | bytes, int]:
        if isinstance(error, UnicodeEncodeError) and error.object[error.start] in _STAND_INS:
            return _STAND_INS[error.object[error.start]], error.start + 1
        return codecs.lookup_error(before)(error)

    codecs.register_error(_BAR_ERRORS, stand_in)
    sys.stdout.reconfigure(errors=_BAR_ERRORS)
