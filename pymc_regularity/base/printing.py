"""Results that read the same in a terminal and in a notebook."""

from html import escape

import pandas as pd


class Printable:
    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"


def format_table(table: pd.DataFrame) -> str:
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
