"""What the plots share."""

from matplotlib.axes import Axes

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array, Table
from pymc_regularity.economics.common.technology import BoundForm
from pymc_regularity.economics.cost.technology import Technology

MOST_DRAWS = 200


def axes_of(ax: Axes | None, size: tuple[float, float] = (6.0, 4.2)) -> Axes:
    """``ax``, or if that is None the axes of a new figure of ``size`` inches."""
    import matplotlib.pyplot as plt  # slow, and it picks a backend

    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def as_text(label: object) -> str:
    """A user's name, so that Matplotlib neither reads it as mathematics nor hides it."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def some_draws(technology: BoundForm) -> Array:
    """The coefficients, evenly thinned to about ``MOST_DRAWS`` draws: draw, coefficient."""
    betas = technology.coefficients.to_numpy().reshape(-1, technology.form.n_coefficients)
    return betas[:: max(1, len(betas) // MOST_DRAWS)]


def price_kind(kind: str | None) -> str | None:
    """``kind``, unless it names a table that is no matrix of price elasticities."""
    if kind == "expenditure":
        raise ValueError("This plot is of price elasticities. Choose 'marshallian' or 'hicksian'.")
    return kind


def one_row(technology: BoundForm, at: Table) -> Array:
    """The form's variables at ``at``, which must be one point, as an array of one row."""
    if isinstance(technology, Technology):
        return technology.benchmark_row(at)
    z = technology.form.read(at, "the point")
    if len(z) != 1:
        raise DataError(f"at= is one point, but has {len(z)} rows. Pick one, as in data.tail(1).")
    return z
