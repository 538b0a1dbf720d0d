"""Upgrade a model of format 1, in memory.

Such a model stored its tables, and left many constants to the code. They stand here for good, so
that a later default cannot change its numbers.
"""

import math
from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from socpipe.runtime.card import Card
from socpipe.runtime.coulomb import Coulomb
from socpipe.runtime.ecm import ButlerVolmer, Circuit, ColdStartPrior, Ecm, no_uncertainty
from socpipe.runtime.ekf import Ekf
from socpipe.runtime.fused_1 import Fused1, Noise
from socpipe.runtime.gaussian_process import Gpr, Kernel, Posterior
from socpipe.runtime.inputs import Inputs
from socpipe.runtime.interval import Interval, range_table
from socpipe.runtime.kalman import Tuning
from socpipe.runtime.network import Affine, Fnn, Gru, GruLayer, Head
from socpipe.runtime.pf import ParticleFilter
from socpipe.runtime.resample import Sampling
from socpipe.runtime.spec import Core, Spec
from socpipe.runtime.ukf import Ukf

Weights = Mapping[str, NDArray[Any]]
_NO_THIN_LOGS = (0.0, 0.0, 1e9, 2.0)


def upgraded(card: Card, weights: Weights) -> Spec:
    sampling = Sampling._make(
        [*weights["sampling"], -70.0, 130.0, 300.0, 0.03, 4e-4, *_NO_THIN_LOGS]
    )
    ranges = range_table(card.valid_range, least_extents=(0.5, 1.0, 20.0))
    # The earliest models lack the last two values.
    calibrated = [*weights["interval"], 0.0, 0.0][:5]
    interval = Interval._make([card.capacity_ah, ranges, *calibrated, 200.0, 10.0, 3e-10, 5.0])
    return Spec(sampling, _core(card.kind, weights), interval)


def _core(kind: str, weights: Weights) -> Core:
    if kind == "fused":
        base = next(name for name in ("gru", "gpr", "fnn") if _below(name, weights))
        # The earliest models lack the last three values, which then have no effect.
        noise = [*weights["trust"], *(0.0, 1000.0, 1.0)[len(weights["trust"]) - 15 :], 3.0]
        return *_core(base, _below(base, weights)), Fused1(_ecm(weights), Noise._make(noise))
    if kind == "coulomb":
        start_soc, efficiency = weights["counter"]
        return (Coulomb(_ecm(weights), efficiency, *_stated(start_soc), 0.01, 0.005),)
    if kind == "gpr":
        return (Gpr(_inputs(weights), _posterior(_below("gp", weights))),)
    return (_network(weights) if kind in ("fnn", "gru") else _filter(kind, weights),)


def _filter(kind: str, weights: Weights) -> Ekf | Ukf | ParticleFilter:
    *noise, start_soc, repeats = weights["tuning"]
    ecm, tuning = _ecm(weights), Tuning._make([*noise, *_stated(start_soc), 0.1, 2.0, 0.05, 1.02])
    if kind == "pf":
        draws = np.random.default_rng(int(weights["seed"])).standard_normal(10_007)
        return ParticleFilter(ecm, tuning, repeats, draws, 4.0, 0.5, 0.3)
    return Ekf(ecm, tuning, repeats, 0.0) if kind == "ekf" else Ukf(ecm, tuning)


def _ecm(weights: Weights) -> Ecm:
    cell = _below("cell", weights)
    circuit = Circuit(
        capacity_ah=float(cell["capacity_ah"]),
        cooling_per_c=float(cell["cooling_per_c"]),
        reference_temperature_c=25.0,
        time_constants_s=(8.0, 40.0, 200.0, 1000.0),
        heat_time_constant_s=150.0,
        warmed_pair=2,
        instant=ButlerVolmer(4.0, 4.0**-0.7),
        lagging=ButlerVolmer(8.0, 8.0**-0.7),
        hysteresis_per_soc=0.0,
        rest_c_rate=0.05,
    )
    stored = ("rc_without_current", "rc_per_current", "rc_covariance", "typical_heat")
    prior = ColdStartPrior._make([*(cell[name] for name in stored), 256, 0.2, 0.25, 31.0, 0, 0])
    axes = cell["soc_axis"], cell["temperature_axis"]
    # It had no hysteresis.
    tables_v = np.pad(cell["tables_v"], ((0, 0), (0, 0), (0, 1)))
    return Ecm(circuit, *axes, tables_v, cell["deviation_v"], prior, no_uncertainty(len(axes[1])))


def _inputs(weights: Weights) -> Inputs:
    stored = ("chosen", "running_means_s", "quiet_current_a", "lowest", "highest")
    return Inputs._make([*(weights[f"inputs.{name}"] for name in stored), 1500.0, 10.0, 150.0])


def _network(weights: Weights) -> Fnn | Gru:
    def affine(name: str) -> Affine:
        return Affine(weights[f"{name}weight"], weights[f"{name}bias"])

    head = Head(affine("dense."), affine("output."), 0.01, 3.5)
    names = takewhile(lambda name: _below(name, weights), (f"gru{k}" for k in count()))
    layers = tuple(GruLayer(affine(f"{name}.input_"), affine(f"{name}.state_")) for name in names)
    return Gru(_inputs(weights), layers, head) if layers else Fnn(_inputs(weights), head)


def _posterior(gp: dict[str, NDArray[Any]]) -> Posterior:
    kernel = Kernel.from_logarithms(int(gp["kernel"]), gp)._replace(least_noise_variance=1e-10)
    explained = gp["explained"][np.tril_indices(len(gp["points"]))]
    return Posterior(kernel, float(gp["offset"]), gp["points"], gp["coefficients"], explained)


def _stated(start_soc: float) -> tuple[bool, float]:
    return (False, 0.0) if math.isnan(start_soc) else (True, start_soc)


def _below(prefix: str, weights: Weights) -> dict[str, NDArray[Any]]:
    start = f"{prefix}."
    return {k.removeprefix(start): value for k, value in weights.items() if k.startswith(start)}
