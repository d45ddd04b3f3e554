"""The arguments that say how a system's rows relate, and which of them go together."""

from typing import Literal, NamedTuple, TypeAlias, get_args

Errors: TypeAlias = Literal["independent", "ar1", "clustered", "robust"]
EffectKind: TypeAlias = Literal["fixed", "two-way"]
Effects: TypeAlias = EffectKind | None


class Dependence(NamedTuple):
    """How the rows relate to each other, in the arguments of ``fit``."""

    entity: str | None = None
    time: str | None = None
    effects: Effects = None
    errors: str = "independent"
    weights: str | None = None
    cluster: str | None = None
    sampling_weights: str | None = None

    @property
    def law(self) -> str:
        """The value of ``errors`` that the arguments imply."""
        if self.errors not in ("independent", "robust"):
            return self.errors
        if self.cluster is not None:
            return "clustered"
        return self.errors if self.sampling_weights is None else "robust"

    def validate(self) -> None:
        """Refuse unknown effects, and arguments that do not go together."""
        if self.effects not in (None, *get_args(EffectKind)):
            raise ValueError(f"effects must be None, 'fixed' or 'two-way', not {self.effects!r}.")
        if self.effects is not None and self.entity is None:
            raise ValueError(
                f"effects={self.effects!r} needs entity=, the column that says whose row it is."
            )
        if self.effects == "two-way" and self.time is None:
            raise ValueError("effects='two-way' needs time=, the column of periods.")
        if self.law == "clustered" and self.cluster is None and self.entity is None:
            raise ValueError(
                "errors='clustered' needs cluster= or entity=, the column to cluster by. For "
                "independent rows of unequal variance, use errors='robust'."
            )
        for name in ("cluster", "sampling_weights"):
            if getattr(self, name) is not None and self.law not in ("clustered", "robust"):
                raise ValueError(
                    f"{name}= needs errors with no assumed law, and errors={self.errors!r} assumes "
                    "one. Leave out errors=: cluster= allows any serial correlation within a "
                    "cluster."
                )
        if isinstance(self.weights, str) and self.weights == self.sampling_weights:
            raise ValueError(
                f"{self.weights!r} is both weights= and sampling_weights=, which would square it. "
                "Survey weights are sampling_weights=, and precisions weights=."
            )
