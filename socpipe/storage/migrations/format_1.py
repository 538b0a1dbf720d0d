"""Bring a model of format 1 to format 2, in memory.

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
from socpipe.runtime.gaussian_process import Gpr, Kernel, Posterior
from socpipe.runtime.inputs import Inputs
from socpipe.runtime.interval import Interval, range_table
from socpipe.runtime.network import Affine, Fnn, Gru, GruLayer, Head
from socpipe.runtime.resample import Sampling
from socpipe.runtime.spec import leaves
from socpipe.runtime.textbook import Tuning

Weights = Mapping[str, NDArray[Any]]
_LEARNED = ("gru", "gpr", "fnn")
_NO_THIN_LOGS = (0.0, 0.0, 1e9, 2.0)
# It did not record what its tests left unknown. These are usual for a campaign of drives.
_USUAL_DOUBT_V = np.array([0.002, 0.003, 0.03, 0.002, 0.003])


def upgraded(card: Card, weights: Weights) -> tuple[list[str], dict[str, Any]]:
    """Its stages, and its values by their names."""
    sampling = [*weights["sampling"], -70.0, 130.0, 300.0, 0.03, 4e-4, *_NO_THIN_LOGS]
    ranges = range_table(card.valid_range, least_extents=(0.5, 1.0, 20.0))
    # The earliest models lack the last two values.
    calibrated = [*weights["interval"], 0.0, 0.0][:5]
    interval = Interval._make([card.capacity_ah, ranges, *calibrated, 200.0, 10.0, 3e-10, 5.0])
    values = dict([*leaves("sampling", Sampling(*sampling)), *leaves("interval", interval)])
    own = {name: _below(name, weights) for name in _LEARNED if card.kind == "fused"}
    stages = {name: one for name, one in own.items() if one} | {card.kind: dict(weights)}
    for stage, one in stages.items():
        if stage in _LEARNED:
            gp = _below("gp", one)
            values |= leaves(stage, Gpr(_inputs(one), _posterior(gp)) if gp else _network(one))
        else:
            parts = _circuit(_below("cell", one)) | _filter(stage, one)
            values |= {f"{stage}.{name}": value for name, value in parts.items()}
    return [*stages, "interval"], values


def _filter(kind: str, weights: Weights) -> dict[str, Any]:
    if kind == "fused":
        return {}
    if kind == "coulomb":
        start_soc, efficiency = weights["counter"]
        stated = zip(("start_is_stated", "start_soc"), _stated(start_soc), strict=True)
        return dict(stated, efficiency=efficiency)
    *noise, start_soc, repeats = weights["tuning"]
    draws = np.random.default_rng(int(weights["seed"])).standard_normal(10_007)
    names = (f"tuning.{name}" for name in Tuning._fields)
    values = dict(zip(names, [*noise, *_stated(start_soc)], strict=False))
    return values | {"iterations": repeats, "damping": 0.0, "particles": repeats, "noise": draws}


def _circuit(cell: dict[str, Any]) -> dict[str, Any]:
    shape = (2, len(cell["temperature_axis"]), 5, 5)
    added = {
        # It had no hysteresis.
        "tables_v": np.pad(cell["tables_v"], ((0, 0), (0, 0), (0, 1))),
        "uncertainty.soc_axis": cell["soc_axis"][[0, -1]],
        "covariance_v2": np.broadcast_to(np.diag(_USUAL_DOUBT_V**2), shape),
        "load_exponent": 0.0,
        "least_load": 1.0,
        **dict.fromkeys(("beyond_per_c", "beyond_v_per_c", "beyond_v_per_soc"), 0.0),
    }
    return {f"ecm.{name}": value for name, value in (cell | added).items()}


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
