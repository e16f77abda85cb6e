"""What can be changed of a neural method, and each preset's own choices. It imports no Flax."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from jax.typing import DTypeLike
from jaxtyping import Array

from texjax.arrays import STATIC

if TYPE_CHECKING:
    from texjax.neural.objective import Term
    from texjax.neural.optimiser import Optimiser


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`make_method` says what each is. None stands for the preset's, which varies by scale."""

    steps: int | None = field(default=None, metadata=STATIC)
    layers: tuple[str, ...] | None = field(default=None, metadata=STATIC)
    scales: tuple[float, ...] = field(default=(), metadata=STATIC)
    loss_weights: dict[str, float | Array] = field(default_factory=dict)
    extra_terms: "dict[str, Term]" = field(default_factory=dict)
    optimiser: "Optimiser | None" = None
    dtype: DTypeLike | None = field(default=None, metadata=STATIC)
    occurrence: float | Array | None = None
    bandwidth: float | Array | None = None
    patch_size: int | None = field(default=None, metadata=STATIC)
    stride: int | None = field(default=None, metadata=STATIC)


class Defaults(NamedTuple):
    steps: int | None
    scales: tuple[float, ...]
    terms: tuple[str, ...]


_DEEP_CORRELATION = "gram", "correlation", "diversity", "smoothness"
DEFAULTS = {
    ("gram", "fast"): Defaults(None, (0.25, 0.5, 1.0), ("gram", "grain", "colour")),
    ("gram", "paper"): Defaults(2000, (1.0,), ("gram",)),
    ("deepcorr", "fast"): Defaults(None, (0.5, 1.0), (*_DEEP_CORRELATION, "grain", "colour")),
    ("deepcorr", "paper"): Defaults(300, (1.0,), _DEEP_CORRELATION),
    ("guided", "fast"): Defaults(None, (0.5, 1.0), ("correspondence", "gram", "grain")),
    ("guided", "paper"): Defaults(500, (0.25, 0.5, 0.75, 1.0), ("correspondence",)),
}
