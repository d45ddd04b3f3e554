"""The arguments that correct a system for endogenous regressors, and for zero shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

from pymc_regularity.economics.common.equations import Equations

Zeros: TypeAlias = Literal["observed", "censored"]
# The kinds of likelihood that each law of the errors may have a variant for
PLAIN, SIMULTANEOUS, CENSORED = "plain", "simultaneous", "censored"


class Corrections(NamedTuple):
    """In the arguments of ``fit``."""

    endogenous: Sequence[str] | None = None
    instruments: str | None = None
    zeros: str = "observed"

    def checked(self) -> Corrections:
        """With the columns as a list. Refuses arguments that do not go together."""
        if self.zeros not in get_args(Zeros):
            raise ValueError(f"zeros must be 'observed' or 'censored', not {self.zeros!r}.")
        if not isinstance(self.instruments, str | None):
            raise TypeError(
                "instruments= takes a right-hand formula, such as 'log(income) + owner', not "
                f"{self.instruments!r}."
            )
        given = self.endogenous
        columns = [] if given is None else [given] if isinstance(given, str) else list(given)
        if columns and self.instruments is None:
            raise ValueError(
                f"Too few instruments: endogenous={columns} needs instruments=, a right-hand "
                "formula such as 'log(income)'."
            )
        if self.instruments is not None and not columns:
            raise ValueError(
                "instruments= needs endogenous=, the form's columns that they are instruments for."
            )
        return self._replace(endogenous=columns or None)

    def kind(self, equations: Equations) -> str:
        """Of the likelihood that these equations need."""
        if self.zeros == CENSORED:
            return CENSORED
        return SIMULTANEOUS if self.endogenous or equations.is_implicit else PLAIN

    def in_words(self, equations: Equations) -> str:
        """What asks for a likelihood that is not plain."""
        if self.zeros == CENSORED:
            return "zeros='censored'"
        return "instruments" if self.endogenous else type(equations.function).__name__


NO_CORRECTIONS = Corrections()
