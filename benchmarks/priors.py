"""Fit the priors that socpipe ships, from the public data whose licence allows it.

python -m benchmarks.priors    # writes socpipe/cell/priors.json; needs PyBaMM
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import isotonic_regression

import socpipe
from benchmarks.cell_types import TYPES
from benchmarks.datasets import located
from socpipe.cell.identification import identify
from socpipe.cell.model import CAPACITY, OCV_SOC, TEMPERATURE_C
from socpipe.cell.observations import observe
from socpipe.cell.priors import CHEMISTRIES, Fitted, curves, prior, table_basis
from socpipe.runtime.ecm import Circuit

POINTS = 48
REHM = "Rehm et al. 2026 (BSD-3-Clause)"
DIFFTHERMO = "the literature, as digitised in Diffthermo (MIT)"
# Material -> its side of the cell, its file or PyBaMM's parameter set, and its usable shares.
MEASURED = {
    "nmc811": ("nmc_lg_m36", REHM),
    "nca": ("nca_molicel_m35a", REHM),
    "nca_p45b": ("nca_molicel_p45b", REHM),
    "lfp": ("lfp_haidi", REHM),
    "graphite": ("graphite_haidi", REHM),
    "silicon_graphite": ("silicon_graphite_molicel_m35a", REHM),
    "lmo": ("lmo_from_literature", DIFFTHERMO),
    "lmfp": ("lmfp_from_literature", DIFFTHERMO),
    "lto": ("lto_from_literature", DIFFTHERMO),
}
FROM_PYBAMM = {
    "nmc532": ("Mohtat2020", "Positive", 0.0),
    "nca_kim": ("NCA_Kim2011", "Positive", 0.25),
    "lco_ai": ("Ai2020", "Positive", 0.35),
    "lco_marquis": ("Marquis2019", "Positive", 0.25),
    "graphite_ai": ("Ai2020", "Negative", 0.0),
    "graphite_ecker": ("Ecker2015", "Negative", 0.0),
    "graphite_mohtat": ("Mohtat2020", "Negative", 0.0),
    "hard_carbon": ("Chayambuka2022", "Negative", 0.0),
}
NEGATIVE = ("graphite", "silicon_graphite", "lto")
# No measured curve of a sodium oxide is at hand. Lead-acid's two electrodes are given as one.
STRAIGHT = {"layered_oxide": [[0, 1], [2.4, 4.3]], "none": [[0, 1], [0.001, 0]]}
SHAPES, OWN_TABLES, LEAST_SLOPE_V = table_basis(Circuit(1.0)), 0.5, 0.05
BASIS = block_diag(
    np.eye(len(OCV_SOC)).repeat(len(TEMPERATURE_C), axis=1), SHAPES.reshape(len(SHAPES), -1)
)
"""The coefficients are a correction of the electrodes' curve at each knot, then the tables'."""
SHARES = (1 - np.cos(np.linspace(0, np.pi, 801))) / 2


def _measured(material: str) -> np.ndarray:
    """Midway between the two directions, where both were measured."""
    both = []
    for path in sorted(located("electrodes").glob(f"{MEASURED[material][0]}*.csv")):
        share, volts = np.loadtxt(path, delimiter=",", skiprows=1).T
        both.append(np.interp(SHARES, (share - share[0]) / np.ptp(share), volts))
    volts = np.mean(both, axis=0)
    return volts if (volts[-1] < volts[0]) == (material in NEGATIVE) else volts[::-1]


def _from_pybamm(material: str) -> np.ndarray:
    import pybamm

    name, side, least = FROM_PYBAMM[material]
    lithium = np.interp(SHARES, [0, 1], [0.999, least] if side == "Positive" else [0.001, 0.999])
    symbol = pybamm.FunctionParameter(f"{side} electrode OCP [V]", {"": pybamm.Vector(lithium)})
    return pybamm.ParameterValues(name).process_symbol(symbol).evaluate().ravel()


def _lead_acid() -> np.ndarray:
    """The two electrodes as one, by the acid's concentration (Bode 1977, in Sulzer et al. 2019)."""
    import pybamm

    values, molality = pybamm.ParameterValues("Sulzer2019"), pybamm.Vector(0.6 + 8 * SHARES)
    sides = (
        values[f"{side} electrode open-circuit potential [V]"] for side in ("Positive", "Negative")
    )
    return np.subtract(*(side(molality).evaluate().ravel() for side in sides))


def thinned(volts: np.ndarray) -> list[list[float]]:
    """A strictly monotonic curve through few points: the worst error gets the next one."""
    sign = np.sign(volts[-1] - volts[0])
    volts = sign * (isotonic_regression(sign * volts).x + 0.004 * (SHARES - 0.5))
    kept = [0, len(SHARES) - 1]
    for _ in range(POINTS - 2):
        error = np.abs(np.interp(SHARES, SHARES[kept], volts[kept]) - volts)
        kept = sorted({*kept, int(np.argmax(error / (1 + np.abs(np.gradient(volts, SHARES)))))})
    return [SHARES[kept].round(5).tolist(), volts[kept].round(5).tolist()]


@cache
def electrodes() -> dict[str, list[list[float]]]:
    found = {name: _measured(name) for name in MEASURED}
    found |= {name: _from_pybamm(name) for name in FROM_PYBAMM} | {"lead_acid": _lead_acid()}
    return {name: thinned(volts) for name, volts in found.items()} | STRAIGHT


def _as_fitted(coefficients: dict[str, np.ndarray]) -> Fitted:
    curves_v = {name: one[: len(OCV_SOC)].round(4).tolist() for name, one in coefficients.items()}
    tables = {name: one[len(OCV_SOC) :].round(3).tolist() for name, one in coefficients.items()}
    return {"electrodes": electrodes(), "curves_v": curves_v, "tables": tables}


@cache
def _neutral() -> Fitted:
    return _as_fitted(dict.fromkeys(CHEMISTRIES, np.zeros(len(BASIS))))


@cache
def evidence(title: str) -> tuple[np.ndarray, np.ndarray]:
    """What a cell type's tests say of the coefficients: a gradient, and a precision."""
    cell = TYPES[title]
    circuit, tests = Circuit(cell.capacity_ah), cell.training_tests()
    before = prior(cell.chemistry, circuit, cell.voltage_v[1], _neutral())
    after = identify(before, observe(tests, cell.sampling, circuit))
    weighted = np.linalg.solve(before.covariance[:CAPACITY, :CAPACITY], BASIS.T)
    precision = BASIS @ weighted - weighted.T @ after.covariance[:CAPACITY, :CAPACITY] @ weighted
    return weighted.T @ (after.mean - before.mean)[:CAPACITY], precision


def sources(without: str = "") -> list[str]:
    usable = (title for title, cell in TYPES.items() if cell.may_ship and cell.learns_from)
    return [title for title in usable if TYPES[title].left_out_as != without]


@cache
def _covariance(chemistry: str, other: str) -> np.ndarray:
    """Of two chemistries' coefficients. They share most of their tables, and none of their curve.

    A curve's spread beyond NMC's is doubt about its mean. Correcting NMC's own curve gains nothing
    on the types that are left out.
    """
    thinness = max(CHEMISTRIES[chemistry].spread_v / CHEMISTRIES["nmc"].spread_v - 1, 0)
    of_curve = (chemistry == other) * thinness * curves(chemistry, None, _neutral()).covariance
    return block_diag(of_curve, (1 + (chemistry == other) * OWN_TABLES**2) * np.eye(len(SHAPES)))


def fitted(without: str = "") -> Fitted:
    """Generalised least squares over the cell types, but for one that is left out."""
    gradients, precisions = zip(*map(evidence, sources(without)), strict=True)
    seen = [TYPES[title].chemistry for title in sources(without)]
    cross = {name: np.hstack([_covariance(name, other) for other in seen]) for name in CHEMISTRIES}
    spread = block_diag(*precisions) @ np.vstack([cross[name] for name in seen])
    weights = np.linalg.solve(spread + np.eye(len(spread)), np.concatenate(gradients))
    return _as_fitted({name: _rising(name, row @ weights) for name, row in cross.items()})


def _rising(chemistry: str, coefficients: np.ndarray) -> np.ndarray:
    """With a correction that leaves the curve some slope everywhere."""
    correction_v, tables = np.split(coefficients, [len(OCV_SOC)])
    tilted_v = curves(chemistry, None, _neutral()).mean_v - LEAST_SLOPE_V * OCV_SOC
    return np.r_[isotonic_regression(tilted_v + correction_v).x - tilted_v, tables]


def main() -> None:
    credits = {name: source for name, (_, source) in MEASURED.items()}
    credits |= {name: f"{found[0]} in PyBaMM (BSD-3-Clause)" for name, found in FROM_PYBAMM.items()}
    credits |= {"lead_acid": "Sulzer2019 in PyBaMM (BSD-3-Clause)"}
    credits |= dict.fromkeys(STRAIGHT, "a straight line")
    cells = "; ".join(TYPES[title].may_ship for title in sources())
    credits |= dict.fromkeys(("curves_v", "tables"), cells)
    parts = {"sources": credits} | fitted()
    text = json.dumps(parts, separators=(",", ":"))
    for name in {*parts, *credits, *CHEMISTRIES}:
        text = text.replace(f'"{name}":', f'\n"{name}":')
    (Path(socpipe.__file__).parent / "cell" / "priors.json").write_text(text + "\n")


if __name__ == "__main__":
    main()
