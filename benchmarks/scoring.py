"""Fill one data set under several masks, and print the scores of each as a line of JSON.

Any installed version may run this as a script, so it imports nothing from beside it.
"""

import json
import sys
import time
import warnings
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr

import golfjax
from golfjax._filling.assemble import fields

LEVELS = 50, 95, 99
_PROBABILITIES = (np.arange(200) + 0.5) / 200


def _fill(data: xr.Dataset, options: dict[str, Any]) -> tuple[xr.Dataset, Any]:
    """With the law of the gaps, since a result has only one of its intervals."""
    laws = []
    law_at = fields.law_at

    def recorded(*arguments: Any) -> Any:
        laws.append(law_at(*arguments))
        return laws[-1]

    with mock.patch.object(fields, "law_at", recorded), warnings.catch_warnings(action="ignore"):
        return golfjax.fill(data, quiet=True, **options), laws[0]


def score(data: xr.Dataset, hidden: xr.DataArray, options: dict[str, Any]) -> dict[str, Any]:
    name = options["var"]
    started = time.perf_counter()
    result, law = _fill(data.assign({name: data[name].where(~hidden)}), options)
    seconds = time.perf_counter() - started
    truth = data[name].values[hidden.values].astype(float)
    is_scored = hidden.values[result[f"{name}_filled"].values == 1]

    def quantile(probability: float) -> np.ndarray:
        return law.quantile(probability)[is_scored]

    def pinball(probability: float) -> float:
        excess = truth - quantile(probability)
        return float(np.mean(excess * (probability - (excess < 0))))

    scores = {
        "rmse": float(np.sqrt(np.mean((result[name].values[hidden.values] - truth) ** 2))),
        "crps": 2 * float(np.mean([pinball(p) for p in _PROBABILITIES])),
        "interval score": (pinball(0.025) + pinball(0.975)) / 0.025,
        "seconds": seconds,
        "summary": result.attrs["golfjax_summary"],
    }
    for level in LEVELS:
        tail = (1 - level / 100) / 2
        is_inside = (quantile(tail) <= truth) & (truth <= quantile(1 - tail))
        scores[f"coverage {level}"] = float(is_inside.mean())
    return scores


def main() -> None:
    path, options = sys.argv[1:]
    data = xr.load_dataset(path)
    for number, hidden in enumerate(data["hidden"]):
        seeded = {"seed": number, "mask": "mask" if "mask" in data else None} | json.loads(options)
        print(json.dumps(score(data.drop_vars("hidden"), hidden, seeded)), flush=True)


if __name__ == "__main__":
    main()
