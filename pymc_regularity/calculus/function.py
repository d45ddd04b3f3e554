"""A function of named blocks of a table's columns, with named coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_regularity.base.categories import dummy_names, holds_categories, read_dummies
from pymc_regularity.base.columns import as_frame, read_columns, single_column
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array, Columns, Graph, Table
from pymc_regularity.calculus.derivatives import Calculus, calculus_of

POSITIVE, NON_NEGATIVE, ANY_SIGN = "positive", "non-negative", "any sign"
SHIFTERS = "shifters"  # the one block that may hold categories


class Block(NamedTuple):
    """Columns that play one role, such as prices."""

    columns: Columns
    sign: str = ANY_SIGN
    log_scaled: bool = False  # derivatives are taken in their logarithms
    advice: str = ""  # on a zero where it must be positive


class Function(ABC):
    """A function of a table's columns, in named blocks, and of a vector of coefficients.

    A point is the blocks' columns in order, and ``variables`` names them. ``graph`` gives the value
    at one point, or if ``in_logs`` its logarithm. ``homogeneous_in`` names a block in which the
    function is homogeneous of degree one, if there is one.
    """

    coefficient_names: list[str]
    in_logs: bool
    homogeneous_in: str | None = None
    category_levels: Mapping[str, list[str]] = {}  # of each column that enters through dummies

    def __init__(self, blocks: Mapping[str, Block]) -> None:
        self.variables: list[str] = []
        self.block_positions: dict[str, list[int]] = {}
        self.block_labels: dict[str, list[str]] = {}
        self.positive: list[str] = []
        self.non_negative: list[str] = []
        self.log_scaled: list[bool] = []
        self._zero_advice: dict[str, str] = {}
        for name, (given, sign, log_scaled, advice) in blocks.items():
            if isinstance(given, str):
                raise TypeError(f"Give a list of columns as {name}, not the text {given!r}.")
            columns = list(given.values() if isinstance(given, Mapping) else given)
            self.block_labels[name] = [str(label) for label in given]
            self.block_positions[name] = [len(self.variables) + j for j in range(len(columns))]
            self.variables += columns
            self.log_scaled += [log_scaled] * len(columns)
            self.positive += columns if sign == POSITIVE else []
            self.non_negative += columns if sign == NON_NEGATIVE else []
            self._zero_advice |= dict.fromkeys(columns, advice) if advice else {}
        for column, count in Counter(self.variables).items():
            if count > 1:
                raise ValueError(f"Column {column!r} is given twice. Give each column one role.")

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        if isinstance(names := vars(cls).get("coefficient_names"), tuple):
            cls.coefficient_names = list(names)

    @property
    def n_coefficients(self) -> int:
        """The length of the coefficient vector."""
        return len(self.coefficient_names)

    def columns_of(self, block: str) -> list[str]:
        """The names of a block's columns."""
        return [self.variables[j] for j in self.block_positions[block]]

    def labelled_columns(self, block: str) -> dict[str, str]:
        """A block's columns, each under its label."""
        return dict(zip(self.block_labels[block], self.columns_of(block), strict=True))

    @abstractmethod
    def graph(self, beta: Graph, z: Graph) -> Graph:
        """The value at one point ``z``, in the order of ``variables``; in logs if ``in_logs``."""

    def regular_guess(self) -> Array:
        """Coefficients that are likely to be regular anywhere, for a search that finds none."""
        return self.initial_coefficients()

    def guess_from_shares(self, z: Array, shares: Array) -> Array:
        """A start for fitting, for a nonlinear form whose coefficients depend on the units."""
        return self.initial_coefficients()

    def initial_coefficients(self) -> Array:
        """Where estimation starts, for a function that is not linear in its coefficients."""
        return np.full(self.n_coefficients, 0.5)

    @cached_property
    def calculus(self) -> Calculus:
        """What computes the derivatives. Making it checks the graph's shape and homogeneity."""
        name = type(self).__name__
        if not hasattr(self, "coefficient_names"):
            raise TypeError(f"{name} must set coefficient_names, a list of names.")
        beta = pt.vector("beta", shape=(self.n_coefficients,))
        z = pt.vector("z", shape=(len(self.variables),))
        value = pt.as_tensor(self.graph(beta, z))
        if value.ndim:
            raise TypeError(f"{name} must return one number for one point, not an array.")
        positive = [column in self.positive for column in self.variables]
        calculus = calculus_of(beta, z, value, self.log_scaled, positive)
        if self.homogeneous_in is not None:
            self._require_homogeneous(calculus, self.homogeneous_in)
        return calculus

    def _require_homogeneous(self, calculus: Calculus, block: str) -> None:
        """Refuse a function that fails Euler's theorem for degree one in ``block``.

        Curvature is tested with one variable left out, which is valid only under homogeneity.
        """
        rng = np.random.default_rng(0)
        beta = self.initial_coefficients() + rng.uniform(0.01, 0.1, (1, self.n_coefficients))
        entries = ((), *((j,) for j in self.block_positions[block]))
        z = rng.uniform(0.5, 2, (6, len(self.variables)))
        z[3:] *= [1 if c in self.positive + self.non_negative else -1 for c in self.variables]
        values = calculus.evaluator(entries, z)(beta)[0]
        gap = values[:, 1:].sum(axis=1) - (1.0 if self.in_logs else values[:, 0])
        if np.any(np.abs(gap) > 1e-8 * np.abs(values).sum(axis=1)):
            raise ValueError(
                f"{type(self).__name__} is not homogeneous of degree one in {block}. Build that "
                f"in, for example by writing it in {block} relative to the last one."
            )

    def dummy_positions(self) -> dict[str, list[int]]:
        """Where each column of categories has its dummies."""
        return {
            column: [self.variables.index(name) for name in dummy_names(column, levels)]
            for column, levels in self.category_levels.items()
        }

    def table_columns(self) -> list[str]:
        """The columns that a table must have: the variables, with categories for their dummies."""
        sources = {j: c for c, positions in self.dummy_positions().items() for j in positions}
        return list(dict.fromkeys(sources.get(j, name) for j, name in enumerate(self.variables)))

    def undeclared_categories(self, frame: pd.DataFrame) -> list[str]:
        """The shifters that hold categories in ``frame``, and have no dummies here yet."""
        return [
            name
            for name in self.columns_of(SHIFTERS)
            if name in frame and holds_categories(single_column(frame, name))
        ]

    def read(self, table: Table, owner: str = "the data") -> Array:
        """The variables from a DataFrame, checked: point, variable."""
        frame = as_frame(table, owner)
        if undeclared := self.undeclared_categories(frame):
            raise DataError(
                f"The shifters {undeclared} of {owner} hold categories, and this form has no "
                "dummies for them. Use form.with_categories(data), as pr.fit does; a fit has it "
                "as fit.form."
            )
        z = np.empty((len(frame), len(self.variables)))
        numeric = list(range(len(self.variables)))
        for column, positions in self.dummy_positions().items():
            values = single_column(frame, column, owner)
            z[:, positions] = read_dummies(values, self.category_levels[column], owner)
            numeric = [j for j in numeric if j not in positions]
        names = [self.variables[j] for j in numeric]
        z[:, numeric] = read_columns(
            frame, names, self.positive, owner, self.non_negative, self._zero_advice
        )
        return z

    def to_table(self, z: Array, index: pd.Index | None = None) -> pd.DataFrame:
        """The table that ``read`` would turn into these points."""
        table = pd.DataFrame(z, index, self.variables)
        for column, positions in self.dummy_positions().items():
            codes = (z[:, positions] @ np.arange(1, len(positions) + 1)).round().astype(int)
            table[column] = pd.Categorical.from_codes(codes, pd.Index(self.category_levels[column]))
        return ResultTable(table[self.table_columns()])

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "calculus"}


def positions_in(function: Function, blocks: str | Sequence[str]) -> list[int]:
    """Where the variables of one block, or of several, lie in a point."""
    names = [blocks] if isinstance(blocks, str) else blocks
    return [j for name in names for j in function.block_positions[name]]
