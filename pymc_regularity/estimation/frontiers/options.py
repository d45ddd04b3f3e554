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
FIXED, RANDOM = EFFECTS = ("fixed", "random")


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
    effects: str | None = None
    persistent: bool = False
    mundlak: bool = False

    @property
    def joins_rows(self) -> str:
        """The argument that makes an entity's rows one observation; empty if none does."""
        if self.effects is not None:
            return f"effects={self.effects!r}"
        return "" if self.inefficiency == INDEPENDENT else f"inefficiency={self.inefficiency!r}"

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
        self._validate_effects()
        asked = [*self.formulas, *([self.joins_rows.split("=")[0]] if self.joins_rows else [])]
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
        if self.joins_rows and self.entity is None:
            raise ValueError(f"{self.joins_rows} needs entity=, whose row each is.")
        if self.inefficiency == DECAY and self.time is None:
            raise ValueError("inefficiency='decay' needs time=, the column of periods.")

    def _validate_effects(self) -> None:
        if self.effects not in (None, *EFFECTS):
            hint = " For effects of periods, add their dummies to the frontier."
            raise ValueError(
                f"A frontier's effects must be one of {EFFECTS} or None, not {self.effects!r}."
                + (hint if self.effects == "two-way" else "")
            )
        why_not_fixed = {
            "persistent": "Fixed effects absorb any lasting inefficiency.",
            "mundlak": "Fixed effects may depend on the regressors already.",
        }
        for name, reason in why_not_fixed.items():
            if (value := getattr(self, name)) not in (True, False):
                raise TypeError(f"{name}= takes True or False, not {value!r}.")
            if value and self.effects != RANDOM:
                cause = f" {reason}" if self.effects == FIXED else ""
                raise ValueError(f"{name}=True needs effects='random'.{cause}")
        if self.effects is not None and self.inefficiency != INDEPENDENT:
            raise ValueError(
                f"inefficiency={self.inefficiency!r} does not go with effects=, under which each "
                "row has its own. For a lasting part too, give effects='random' and "
                "persistent=True; for a trend, put it in inefficiency_scale=."
            )
        if self.effects is not None and (self.errors == TRUNCATED or MEAN in self.formulas):
            raise ValueError(
                "A truncated normal is not supported with effects=: only its shape would tell its "
                f"mean from the effects. Give errors={HALF_NORMAL!r} or {EXPONENTIAL!r}, with any "
                f"determinants in {SCALE}=."
            )
