import dense
import numpy as np
from scipy import special

from golfjax._estimator.fitting.hmc import Chance, HmcState, hmc_step


def test_it_samples_a_known_skewed_law():
    shapes = np.array([2.0, 9.0])

    def energy(logs):
        """The logarithms of gamma variables."""
        return np.sum(np.exp(logs) - shapes * logs), np.exp(logs) - shapes

    state = HmcState.at(np.zeros(2), np.array([[0.7, 0], [0.1, 0.3]]))
    state = state.under(energy)
    rng, chain = np.random.default_rng(0), []
    for i in range(6000):
        state = hmc_step(energy, state, Chance.drawn(rng, state), adapt=i < 100)
        chain.append(state.point.position)
    logs = np.array(chain)[100:]
    squares = (logs - special.digamma(shapes)) ** 2
    for found, expected in [
        (logs, special.digamma(shapes)),
        (squares, special.polygamma(1, shapes)),
    ]:
        np.testing.assert_array_less(
            abs(found.mean(0) - expected), 4.5 * dense.standard_error(found)
        )
