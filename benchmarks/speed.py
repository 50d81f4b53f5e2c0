"""Speed and peak memory. Run it on an otherwise idle machine.

Times are in units of one jitted float64 1000 x 1000 matrix product, timed beside each job.
"""

import jax

from golfjax._filling.process import tune_cpu

from .common import parser, print_table
from .speed_of_fills import LARGER, fills, scaling
from .speed_of_parts import iterations, likelihoods, sweeps
from .timing import unit


def main() -> None:
    options = parser(__doc__)
    parts = ("likelihoods", "iterations", "sweeps", "fills", "scaling")
    options.add_argument("--only", nargs="+", choices=parts, default=parts)
    options.add_argument("--repeats", type=int, default=2, help="of each whole fill")
    options.add_argument("--enlarge", nargs="*", choices=LARGER, default=list(LARGER))
    options.add_argument(
        "--untuned", action="store_true", help="time the parts without the command's CPU settings"
    )
    given = options.parse_args()
    if not given.untuned:
        tune_cpu()
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.default_backend()}; a unit is {1000 * unit():.1f} ms.\n")
    repeats = 1 if given.quick else given.repeats
    tables = {
        "likelihoods": likelihoods(given.quick),
        "iterations": iterations(given.data, given.quick),
        "sweeps": sweeps(given.data, given.quick),
        "fills": fills(given.data, given.quick, repeats),
        "scaling": scaling(given.data, given.quick, repeats, given.enlarge),
    }
    for part in given.only:
        print_table(tables[part])


if __name__ == "__main__":
    main()
