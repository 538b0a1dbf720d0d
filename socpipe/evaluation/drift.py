"""Whether a new test looks unlike those that the champion was validated on."""

from socpipe.evaluation.results import Evaluation, ScoredTest

NEGLIGIBLE_PCT = 0.5
LOWEST_COVERAGE = 0.6
"""Errors within a test are so correlated that one test's coverage often falls well below 95%."""
MOST_OUTSIDE_RANGE = 0.1


def signs_of_drift(test: ScoredTest, validation: Evaluation, factor: float) -> list[str]:
    """Empty if the champion does on `test` about as its `validation` promised."""
    signs = []
    rmse_pct, usual_pct = test.metrics.rmse_pct, _usual_rmse_pct(test.temperature_c, validation)
    if rmse_pct > max(factor * usual_pct, usual_pct + NEGLIGIBLE_PCT):
        signs.append(f"RMSE is {rmse_pct:.2f} points, against {usual_pct:.2f} in validation")
    if test.metrics.coverage < LOWEST_COVERAGE:
        signs.append(f"the 95% interval covers {test.metrics.coverage:.0%} of the time")
    if test.outside_training_range > MOST_OUTSIDE_RANGE:
        signs.append(f"{test.outside_training_range:.0%} of the time is outside the training range")
    return signs


def _usual_rmse_pct(temperature_c: float | None, validation: Evaluation) -> float:
    """A cold test is held to the error in the cold, but none to less than the overall error."""
    by_temperature = {
        group.temperature_c: group.metrics.rmse_pct
        for group in validation.by_temperature
        if group.temperature_c is not None
    }
    if temperature_c is None or not by_temperature:
        return validation.overall.rmse_pct
    nearest_c = min(by_temperature, key=lambda c: abs(c - temperature_c))
    return max(by_temperature[nearest_c], validation.overall.rmse_pct)
