"""The parts that rest on the cell model: a cold start, the filters, and the coulomb counter."""

import math

import numpy as np

from socpipe.export.c.part import Constant, Double, Member, Part
from socpipe.model import coulomb
from socpipe.model.cell import cold_start, model
from socpipe.model.cell.model import CellModel
from socpipe.model.filters import kalman
from socpipe.model.filters.kalman import Tuning
from socpipe.model.fused import filter as fused
from socpipe.model.fused.trust import Trust
from socpipe.model.seam import Weights

_VOLTAGE_OPERATIONS = 15 * model.TERMS + 20 * model.PAIRS + 60


def ekf_parts(weights: Weights) -> list[Part]:
    cell, tuning = CellModel.from_weights(weights), Tuning(*weights["tuning"].tolist())
    passes = int(tuning.repeats)
    constants: dict[str, Constant] = {
        "LINEARISATIONS": passes,
        "SOC_VARIANCE_PER_S": tuning.soc_variance_per_s,
        "VOLTAGE_LASTING": tuning.lasting_variance,
        "VOLTAGE_LASTS_S": tuning.error_lasts_s,
        "VOLTAGE_WHITE": tuning.white_variance,
        "VOLTAGE_VARIANCE": tuning.voltage_variance,
        "SOC_FLOOR": Double(kalman.bounded_soc(cell, -math.inf)),
        "SOC_CEILING": Double(kalman.bounded_soc(cell, math.inf)),
    }
    if not math.isnan(tuning.start_soc):
        constants["START_SOC"] = Double(tuning.start_soc)
        constants["GUESS_VARIANCE"] = Double(kalman.GUESS_VARIANCE)
    ekf = Part(
        name="ekf",
        title="Extended Kalman filter",
        constants=constants,
        operations=passes * (_VOLTAGE_OPERATIONS + 2 * model.STATES * (model.STATES + 4)),
        code_bytes=800,
        stack_bytes=20 * model.STATES,
    )
    return [_cell(cell), _cold_start(), _kalman(model.STATES), ekf]


def fused_parts(weights: Weights, learned: Part) -> list[Part]:
    trust = Trust.from_weights(weights)
    states = len(fused.new_belief()[0])
    joined = Part(
        name="fused",
        title="Fusion of the learned model, the voltage and counted charge",
        constants={
            "STATE_OFFSET": fused.OFFSET,
            "STATE_GAIN": fused.GAIN,
            "STATE_LEARNED": fused.LEARNED_ERROR,
            "STATE_RESISTANCE": fused.RESISTANCE,
            "OUTLIER_DEVIATIONS": fused.OUTLIER_DEVIATIONS,
            **{name.upper(): value for name, value in trust._asdict().items()},
        },
        choices={"learned": learned.name},
        operations=_VOLTAGE_OPERATIONS + 5 * states**2 + 24 * states + 185,
        code_bytes=3000,
        stack_bytes=700,
    )
    return [_cell(CellModel.from_weights(weights)), _kalman(states), joined]


def coulomb_parts(weights: Weights) -> list[Part]:
    start_soc, efficiency = weights["counter"].tolist()
    constants: dict[str, Constant] = {
        "COULOMBIC_EFFICIENCY": efficiency,
        "DRIFT_C_RATE": coulomb._DRIFT_C_RATE,
    }
    if stated := not math.isnan(start_soc):
        constants["START_SOC"] = Double(start_soc)
        constants["START_DEVIATION"] = coulomb._STATED_START_DEVIATION
    counter = Part(
        name="coulomb",
        title="Coulomb counter",
        constants=constants,
        state=(
            Member("double", "counted_soc", "the start, plus the charge since"),
            Member("float", "start_variance", "the doubt about that start"),
        ),
        operations=10,
        code_bytes=200,
        stack_bytes=8 * model.STATES,
    )
    return [counter] if stated else [_cell(CellModel.from_weights(weights)), _cold_start(), counter]


def _cell(cell: CellModel) -> Part:
    return Part(
        name="cell",
        title="Cell model",
        constants={
            "STATE_SOC": model.SOC,
            "STATE_ERROR": model.ERROR,
            "STATE_RC": model.FIRST_RC,
            "STATE_HEAT": model.HEAT,
            "CELL_STATES": model.STATES,
            "TERM_OCV": model.OCV,
            "TERM_OHMIC": model.OHMIC,
            "TERM_BENT": model.BENT,
            "TERM_TREND": model.TREND,
            "TERM_RC": model.FIRST_RC_TERM,
            "TERM_BENT_RC": model.FIRST_BENT_RC_TERM,
            "TERM_WARMED": model.WARMED,
            "TERMS": model.TERMS,
            "PAIRS": model.PAIRS,
            "WARMED_PAIR": model.WARMED_PAIR,
            "SOC_KNOTS": len(cell.soc_axis),
            "TEMPERATURE_KNOTS": len(cell.temperature_axis),
            "CURRENT_BEND": model.CURRENT_BEND,
            "RC_BEND": model.RC_BEND,
            "COOLING_PER_C": cell.cooling_per_c,
            "TYPICAL_HEAT": cell.typical_heat,
        },
        tables={
            "SOC_AXIS": cell.soc_axis,
            "TEMPERATURE_AXIS_C": cell.temperature_axis,
            "RC_WITHOUT_CURRENT": cell.rc_without_current,
            "RC_PER_CURRENT": cell.rc_per_current,
            "RC_COVARIANCE": Double(cell.rc_covariance),
            "DEVIATION_V": cell.deviation_v,
            "TABLES_V": cell.tables_v,
        },
        operations=0,  # Whoever asks for a voltage counts it.
        code_bytes=4000,
        stack_bytes=100 + 8 * model.TERMS,
    )


def _cold_start() -> Part:
    return Part(
        name="cold_start",
        title="Cold start",
        constants={
            "START_POINTS": cold_start.POINTS,
            "RESTED_ODDS": Double(cold_start.RESTED_ODDS),
        },
        operations=0,
        code_bytes=900,
        stack_bytes=120,
    )


def _kalman(states: int) -> Part:
    return Part(
        name="kalman",
        title="Kalman filter",
        constants={"STATES": states, "HEAT_LASTS_S": model.HEAT_LASTS_S},
        tables={"TIME_CONSTANTS_S": np.array(model.TIME_CONSTANTS_S)},
        state=(
            Member("double", "mean", "the filter's belief: SoC comes first", (states,)),
            Member("double", "covariance", "and its doubt", (states, states)),
        ),
        operations=states**2 + (model.PAIRS + 1) * (2 * states + 12) + 20,
        code_bytes=1000,
        stack_bytes=50,
    )
