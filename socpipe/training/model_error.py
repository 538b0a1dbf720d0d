"""How wrong an identified ECM is: where its tests went, and where they did not."""

import numpy as np
import scipy.linalg
from scipy import sparse

from socpipe.arrays import Array
from socpipe.runtime.ecm import LEAST_LOAD, LOADS, Uncertainty
from socpipe.training.observations import Observations
from socpipe.training.surfaces import Grid, solve

LEAST_DEVIATION_V = 0.001
_SOC_KNOTS = 7
# Before any test, the deviations of a local correction's weights: a constant voltage, three shares
# of the resistance (to a steady load, to a charge, to a changing load), and a hysteresis voltage.
_CONSTANT_V, _RESISTANCE_SHARES, _HYSTERESIS_V = 0.016, (0.25, 0.4, 0.125), 0.01
# So many seconds make one independent look at the cell. More than a few teach nothing about other
# loads, since the correction is not truly linear.
_LOOK_S, _MOST_LOOKS = 1000.0, 30.0


def fit_deviation(
    grid: Grid, basis: sparse.csr_array, seen: Observations, residual_v: Array
) -> tuple[Array, float]:
    """The table and the exponent of: deviation = table[soc, temperature] * load ** exponent"""
    log_load, log_size = np.log(LEAST_LOAD + seen.load), np.log(residual_v + LEAST_DEVIATION_V)
    smooth = grid.penalty(1e-2, 1e-3)
    with_load = sparse.csr_array(sparse.hstack([basis, sparse.csr_array(log_load[:, None])]))
    both = solve(with_load, log_size, seen.weight, scipy.linalg.block_diag(smooth, [0.05]))
    exponent = float(np.clip(both[-1], 0, 1))
    log_table = solve(basis, log_size - exponent * log_load, seen.weight, smooth)
    typical_v = np.exp(basis @ log_table)
    # Where no test has been, the smooth surface must not run away.
    table_v = np.exp(log_table).clip(*np.quantile(typical_v, [0.01, 0.999]))
    ratio = np.minimum(residual_v / typical_v / np.exp(exponent * log_load), 10)
    table_v *= np.sqrt(np.average(ratio**2, weights=seen.weight))
    return np.maximum(table_v, LEAST_DEVIATION_V).reshape(grid.shape), exponent


def fit_uncertainty(
    grid: Grid,
    seen: Observations,
    temperature_c: Array,
    deviation_v: Array,
    load_exponent: float,
    resistance_v: Array,
) -> Uncertainty:
    """At each knot, the posterior covariance of a correction that is linear in the loads.

    `resistance_v` is the polarisation of a steady 1C, at each temperature of the grid.
    """
    rough = Grid(
        np.linspace(grid.soc_axis[0], grid.soc_axis[-1], _SOC_KNOTS), grid.temperature_axis
    )
    products = (seen.loads[:, :, None] * seen.loads[:, None, :]).reshape(len(seen.soc), -1)
    moments = (rough.basis(seen.soc, temperature_c).T * seen.seconds) @ products
    looks, axes = np.linalg.eigh(moments.reshape(*rough.shape, LOADS, LOADS) / _LOOK_S)
    looks = looks.clip(min=0) / (1 + looks.clip(min=0) / _MOST_LOOKS)
    noise_v = np.exp([np.interp(rough.soc_axis, grid.soc_axis, c) for c in np.log(deviation_v).T]).T
    information = (axes * looks[:, :, None]) @ axes.swapaxes(2, 3) / noise_v[..., None, None] ** 2
    for column, each_v in enumerate(np.maximum(resistance_v, LEAST_DEVIATION_V)):
        prior_v = np.r_[_CONSTANT_V, np.multiply(_RESISTANCE_SHARES, each_v), _HYSTERESIS_V]
        information[:, column] += np.diag(prior_v**-2)
    return Uncertainty(rough.soc_axis, np.linalg.inv(information), load_exponent)
