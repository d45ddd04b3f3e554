"""The choices of a frontier's error, and which of them go together."""

from typing import NamedTuple

TWO_PIECE, HALF_NORMAL, EXPONENTIAL, TRUNCATED = LAWS = (
    "two-piece",
    "half-normal",
    "exponential",
    "truncated-normal",
)
INDEPENDENT, CONSTANT, DECAY = PATTERNS = ("independent", "constant", "decay")
MEAN, SCALE, NOISE = ROLES = ("inefficiency_mean", "inefficiency_scale", "noise_scale")
PLAIN_NAMES = {MEAN: "mu", SCALE: "sigma_u", NOISE: "sigma_v"}  # of a role with no formula
ETA = "eta"  # the rate of decay


class ErrorOptions(NamedTuple):
    """The arguments of ``fit_frontier`` that describe the error."""

    errors: str = TWO_PIECE
    entity: str | None = None
    time: str | None = None
    inefficiency: str = INDEPENDENT
    inefficiency_mean: str | None = None
    inefficiency_scale: str | None = None
    noise_scale: str | None = None
    cluster: str | None = None
    sampling_weights: str | None = None

    @property
    def has_sandwich(self) -> bool:
        """Whether its uncertainty comes from clusters, which may be single rows or entities."""
        return self.cluster is not None or self.sampling_weights is not None

    @property
    def formulas(self) -> dict[str, str]:
        """Those that were given, by their role."""
        return {role: text for role in ROLES if (text := getattr(self, role)) is not None}

    def validate(self) -> None:
        """Refuse unknown values, and options that do not go together."""
        if self.errors not in LAWS:
            hint = ""
            if self.errors in ("clustered", "robust"):
                hint = " For that, give cluster=; a column of row numbers makes each row its own."
            raise ValueError(f"errors must be one of {LAWS}, not {self.errors!r}.{hint}")
        if self.inefficiency not in PATTERNS:
            raise ValueError(f"inefficiency must be one of {PATTERNS}, not {self.inefficiency!r}.")
        for role, text in self.formulas.items():
            if not isinstance(text, str):
                raise TypeError(f"{role}= takes a formula, such as 'age + size', not {text!r}.")
        asked = [*self.formulas, *(["inefficiency"] if self.inefficiency != INDEPENDENT else [])]
        if self.errors == TWO_PIECE and asked:
            law = TRUNCATED if MEAN in asked else HALF_NORMAL
            raise ValueError(
                f"{asked[0]}= needs an error that splits into noise and inefficiency, and the "
                f"two-piece normal does not. Give errors={law!r}."
            )
        if MEAN in self.formulas and self.errors != TRUNCATED:
            raise ValueError(
                f"{MEAN}= moves the mean of a truncated normal. Give errors={TRUNCATED!r}, or use "
                f"{SCALE}= with errors={self.errors!r}."
            )
        if self.inefficiency != INDEPENDENT and self.entity is None:
            raise ValueError(
                f"inefficiency={self.inefficiency!r} needs entity=, whose row each is."
            )
        if self.inefficiency == DECAY and self.time is None:
            raise ValueError("inefficiency='decay' needs time=, the column of periods.")
