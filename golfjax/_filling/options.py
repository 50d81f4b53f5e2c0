"""The options of `fill`, checked before any work starts."""

import dataclasses
import json
import numbers
from collections.abc import Sequence
from typing import Any

from .._inference.models.base import KERNELS, Rank, choose

CHOICES: dict[str, tuple[str, ...]] = {
    "model": ("pooled", "independent", "separable"),
    "kernel": tuple(KERNELS)[:3],
    "loading_kernel": tuple(KERNELS),
    "trend": ("none", "constant", "linear"),
    "method": ("mcmc", "map"),
    "imputation": ("joint", "factors"),
    "transform": ("none", "log"),
}
_LEAST = {"draws": 4, "warmup": 0, "chains": 1, "ensemble": 0, "seed": 0}


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


@dataclasses.dataclass(frozen=True)
class Options:
    """How to model and sample. `fill` documents each field."""

    model: str | None
    along: str | None
    kernel: str | None
    loading_kernel: str | None
    rank: Rank
    trend: str | None
    periodic: str | Sequence[str] | None
    transform: str | None
    method: str
    imputation: str
    draws: int | None
    warmup: int | None
    chains: int
    seed: int
    level: float
    ensemble: int

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) is not None:
                choose(name.replace("_", " "), getattr(self, name), choices)
        for name, least in _LEAST.items():
            value = getattr(self, name)
            if value is None and name in ("draws", "warmup"):
                continue
            if not (isinstance(value, numbers.Integral) and least <= int(value) < 2**31):
                raise ValueError(f"--{name} is {value!r}. Give a whole number from {least} up.")
        if not 0 < self.level < 1:
            raise ValueError(f"--level is {self.level}. Give a probability such as 0.95.")
        if self.loading_kernel and self.model in (None, "pooled"):
            raise ValueError(
                "The pooled model has fixed loadings. Drop --loading-kernel, or add "
                "--model independent."
            )
        if self.imputation == "factors" and self.method == "map":
            raise ValueError("--imputation factors is a step of MCMC. Drop it or --method map.")

    def as_json(self, **inputs: Any) -> str:
        given = {
            k: v for k, v in (dataclasses.asdict(self) | inputs).items() if v not in (None, [])
        }
        return json.dumps(given, default=lambda value: value.item())
