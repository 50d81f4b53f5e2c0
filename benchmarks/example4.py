"""Example 4 of Gu and Li: scores against the number of factors, under both generating models."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import golfjax

from .common import parser, print_table
from .simulation import average_scores, disk, moments_of_draws, posterior_draws, simulate

SIZE = 100
POINTS = np.linspace(0, 1, SIZE)
GAPS = disk(SIZE, 50, 25)


def _truths(count: int) -> dict[str, Array]:
    truths = {}
    for number, (shared, rank) in enumerate(itertools.product((False, True), (30, 100))):
        loadings, values = golfjax.eigen_loadings(
            golfjax.Matern52(1 / 4 if shared else 1 / 3), POINTS, rank=rank
        )
        kernel = golfjax.Matern52(1 / 2 if shared else 1 / np.arange(1, rank + 1), values)
        truths[f"{'one range' if shared else 'own ranges'}, rank {rank}"] = simulate(
            kernel, loadings, count, jax.random.key(number)
        )
    return truths


def rows(count: int, ranks: list[int], warmup: int, draws: int) -> Iterator[dict]:
    truths = _truths(count)
    y = np.where(GAPS, np.nan, np.concatenate(list(truths.values())))
    keys = jax.random.split(jax.random.key(4), len(y))
    for rank, name in itertools.product(ranks, ("independent", "separable")):
        model = getattr(golfjax.models, name)(POINTS, [POINTS], rank=rank)

        def predict(
            one: tuple[Array, PRNGKeyArray], model: golfjax.models.Model = model
        ) -> tuple[Array, Array]:
            return moments_of_draws(posterior_draws(model, *one, warmup, draws)["y_filled"])

        # On a CPU a batch waits for its slowest solve, so one program runs them in turn.
        batch = None if jax.default_backend() == "cpu" else count
        found = jax.jit(lambda all, f=predict, n=batch: jax.lax.map(f, all, batch_size=n))(
            (y, keys)
        )
        means, sds = (part.reshape(len(truths), count, SIZE, SIZE) for part in found)
        row = {"factors": rank, "model": name}
        for (label, truth), mean, sd in zip(truths.items(), means, sds, strict=True):
            row[label] = "{RMSE:.3f} ({coverage:.2f}, {length:.2f})".format(
                **average_scores(truth, GAPS, mean, sd)
            )
        yield row


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--replications", type=int, default=20)
    options.add_argument("--ranks", nargs="+", type=int, default=[5, 10, 20, 30, 50])
    given = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("RMSE (coverage, length of the 95% interval), by generating model:\n")
    print_table(
        rows(1, [5], 10, 10) if given.quick else rows(given.replications, given.ranks, 80, 60)
    )


if __name__ == "__main__":
    main()
