"""The contract of a split: a table with one row for each test."""

from collections import defaultdict
from collections.abc import Mapping

import polars as pl

from socpipe.data_contracts.runner import Runner
from socpipe.data_contracts.suites import Suites, for_cell
from socpipe.evaluation.record import ContractOutcome
from socpipe.history.parts import Part
from socpipe.settings.cell import CellSettings


def check_training_set(
    tests: Mapping[Part, str], cell: CellSettings, suites: Suites
) -> list[ContractOutcome]:
    """`tests` has each with its role."""
    rules, table, outcomes = for_cell(suites.rules("training_set"), cell), _table(tests), []
    for rule, found in Runner().validate(table, rules).items():
        names = ", ".join(table["name"].gather(list(found.rows)))
        problem = found.remark or f"{found.broken} of {found.judged} tests, first {names}"
        outcomes.append(rule.passed if found.passed else rule.failed(problem + rule.allowed))
    return outcomes


def _table(tests: Mapping[Part, str]) -> pl.DataFrame:
    sides = defaultdict(set)
    for part, role in tests.items():
        # The parts of a long test hold different rows of the same logs.
        for key in [part.content_id, part.id, *(log.id for log in part.test.logs if part.is_whole)]:
            sides[key].add(role)
    table = pl.DataFrame(
        [
            {
                "id": part.id,
                "name": part.name,
                "role": role,
                "rows": part.rows,
                "labelled_rows": part.labelled_rows,
                "duration_s": part.end_s - part.start_s,
                "temperature_c": part.test.temperature_c,
                "soc_min": part.soc_range[0] if part.is_labelled else None,
                "soc_max": part.soc_range[1] if part.is_labelled else None,
                "charge_limit_v": part.test.limits.max_v if part.is_labelled else None,
                "twins_on_other_sides": sum(
                    bool(sides[key] - {role}) for key in [part.content_id, *part.related_ids]
                ),
            }
            for part, role in tests.items()
        ],
        schema_overrides=dict.fromkeys(
            ("temperature_c", "soc_min", "soc_max", "charge_limit_v"), pl.Float64
        ),
    )
    training = pl.col("role") == "training"
    temperature_c = pl.col("temperature_c")
    return table.with_columns(
        training_soc_span=pl.col("soc_max").filter(training).max()
        - pl.col("soc_min").filter(training).min(),
        soc_beyond_training=_beyond(pl.col("soc_min"), pl.col("soc_max"), training),
        degrees_beyond_training=_beyond(temperature_c, temperature_c, training),
        lacks_temperature=(temperature_c.is_null() & temperature_c.is_not_null().any()).cast(int),
        charge_limit_off_v=(
            pl.col("charge_limit_v") - pl.col("charge_limit_v").quantile(0.5)
        ).abs(),
    )


def _beyond(low: pl.Expr, high: pl.Expr, training: pl.Expr) -> pl.Expr:
    return pl.max_horizontal(
        low.filter(training).min() - low, high - high.filter(training).max(), 0
    )
