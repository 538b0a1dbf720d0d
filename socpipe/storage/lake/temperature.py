"""A nominal temperature for each test, the same for all tests of one chamber setting."""

from statistics import median

from socpipe.storage.lake.records import Summary

_LARGEST_STEP_C = 2.0
_WIDEST_GROUP_C = 4.0
_USUAL_SETTING_C = 5


def nominal_temperatures_c(summaries: list[Summary]) -> list[float | None]:
    """Tests whose temperatures lie close together form a group.

    A group goes by its ambient temperature. With only surface sensors, which read a degree or two
    off, it goes by the nearest multiple of five.
    """
    measured_c = {
        index: reading_c
        for index, summary in enumerate(summaries)
        if (reading_c := _reading_c(summary)) is not None
    }
    groups: list[list[int]] = []
    for index in sorted(measured_c, key=measured_c.__getitem__):
        if (
            groups
            and measured_c[index] - measured_c[groups[-1][-1]] < _LARGEST_STEP_C
            and measured_c[index] - measured_c[groups[-1][0]] <= _WIDEST_GROUP_C
        ):
            groups[-1].append(index)
        else:
            groups.append([index])

    nominal_c: list[float | None] = [None] * len(summaries)
    for group in groups:
        ambient = [index for index in group if summaries[index].ambient_c is not None]
        middle_c = median(measured_c[index] for index in ambient or group)
        # A surface sensor errs on the warm side.
        setting_c = round((middle_c - 0.5) / _USUAL_SETTING_C) * _USUAL_SETTING_C
        for index in group:
            nominal_c[index] = float(round(middle_c) if ambient else setting_c)
    return nominal_c


def _reading_c(summary: Summary) -> float | None:
    return summary.coolest_surface_c if summary.ambient_c is None else summary.ambient_c
