"""Speed and peak memory. Run it on an otherwise idle machine.

The parts are timed in units of one jitted float64 1000 x 1000 matrix product.
"""

import os

import jax

from golfjax._filling.process import tune_cpu

from .common import parser, print_table
from .peers import peers
from .speed_of_fills import FILLS, fills, reading, shapes, tables, variants
from .speed_of_models import counts, growth, svi
from .speed_of_parts import iterations, likelihoods, sweeps
from .timing import unit


def main() -> None:
    options = parser(__doc__)
    parts = (
        "likelihoods",
        "iterations",
        "sweeps",
        "fills",
        "variants",
        "peers",
        "tables",
        "reading",
        "shapes",
        "growth",
        "svi",
        "counts",
    )
    options.add_argument("--only", nargs="+", choices=parts, default=parts)
    options.add_argument("--jobs", nargs="+", choices=FILLS, default=FILLS)
    options.add_argument(
        "--against", metavar="PYTHON", help="another installed version, for the table of fills"
    )
    options.add_argument("--seed", type=int, default=0, help="for the table of fills")
    options.add_argument(
        "--untuned", action="store_true", help="time the parts without the command's CPU settings"
    )
    given = options.parse_args()
    if not given.untuned:
        tune_cpu()
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.default_backend()}; a unit is {1000 * unit():.1f} ms.\n")
    other = given.against and os.path.abspath(given.against)
    rows = {
        "likelihoods": likelihoods(given.quick),
        "iterations": iterations(given.data, given.quick),
        "sweeps": sweeps(given.data, given.quick),
        "fills": fills(given.jobs, given.data, given.quick, other, given.seed),
        "variants": variants(given.data, given.quick),
        "peers": peers(given.data, given.quick),
        "tables": tables(given.quick),
        "reading": reading(given.quick),
        "shapes": shapes(given.quick),
        "growth": growth(given.quick),
        "svi": svi(given.quick),
        "counts": counts(given.quick),
    }
    for part in given.only:
        print_table(rows[part])


if __name__ == "__main__":
    main()
