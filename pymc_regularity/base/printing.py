"""Results that read the same in a terminal and in a notebook."""

from html import escape

import pandas as pd


class Printable:
    """A mixin that shows an object's ``str`` as its ``repr``, and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"


def format_table(table: pd.DataFrame) -> str:
    """A table as text, with about four significant digits and blanks for missing values."""
    return table.to_string(
        float_format=lambda value: (
            f"{value:.4g}"
            if abs(value) < 1e3
            else f"{value:.0f}"
            if abs(value) < 1e7
            else f"{value:.3e}"
        ),
        na_rep="",
    )
