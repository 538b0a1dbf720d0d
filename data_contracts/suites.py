"""Finding the suites: ours, or a workspace's in their place, and any that it adds."""

import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import BaseModel, ValidationError

from socpipe.errors import UsageError
from socpipe.evaluation.record import ContractOutcome
from socpipe.settings.cell import CellSettings

Stage = Literal["read_log", "labelled_log", "training_set"]

BETWEEN, NOT_NULL = "expect_column_values_to_be_between", "expect_column_values_to_not_be_null"
_STAGES = get_args(Stage)
_BUILT_IN = Path(__file__).parent
# Without stated limits: from an empty titanate cell to a full high-voltage spinel.
_ANY_CELL_V = (1.0, 5.1)
_SQL_ONLY = re.compile(r"like_pattern|query_results|unexpected_rows|other_table")
_TEXT_ONLY = re.compile(r"dateutil_parseable|json_parseable|json_schema|strftime_format")
_OF_THE_HEADER = re.compile(r"expect_column_to_exist|expect_table_column")
# Any kind that is not named here, one of a later version too, is given whole columns.
_ROW_BY_ROW = re.compile(
    r"expect_column_values_to_(not_)?(be_(between|null|in_set)|match_regex(_list)?)"
    r"|expect_column_(pair_values|value_lengths)_\w+"
    r"|expect_multicolumn_\w+"
    r"|expect_select_column_values_to_be_unique_within_record"
)


class _Arguments(BaseModel, extra="allow"):
    """Those that we read ourselves. Great Expectations checks the rest."""

    column: str | None = None
    column_A: str | None = None
    column_B: str | None = None
    column_list: list[str] | None = None
    min_value: Any = None
    max_value: Any = None
    mostly: float = 1.0
    row_condition: Any = None


@dataclass(frozen=True, eq=False)
class Rule:
    """One expectation, as its suite's file has it."""

    type: str
    kwargs: _Arguments = field(default_factory=_Arguments)
    description: str | None = None
    severity: Any = None
    meta: dict[str, Any] | None = None
    path: Path = field(default=Path(), repr=False)

    @cached_property
    def sees(self) -> Literal["header", "batches", "columns"]:
        """Where each row passes or fails by itself, a log can be judged in batches."""
        if _OF_THE_HEADER.match(self.type):
            return "header"
        return "batches" if _ROW_BY_ROW.fullmatch(self.type) else "columns"

    @cached_property
    def columns(self) -> list[str]:
        """Those whose values it judges."""
        given = self.kwargs
        named = [given.column, given.column_A, given.column_B, *(given.column_list or ())]
        return [] if self.sees == "header" else list(filter(None, named))

    @cached_property
    def needs(self) -> set[str]:
        """Its columns, and every word of its `row_condition`, in any of that one's syntaxes."""
        return {*self.columns, *re.findall(r"\w+", json.dumps(self.kwargs.row_condition or ""))}

    @property
    def extremes_decide(self) -> bool:
        return self.type in (BETWEEN, NOT_NULL) and not self.kwargs.row_condition

    @property
    def claim(self) -> str:
        about = self.kwargs.column or ", ".join(self.columns)
        return self.description or f"{self.type} {about}".strip()

    @cached_property
    def passed(self) -> ContractOutcome:
        severity: Any = "warning" if str(self.severity).lower() in ("warning", "info") else "error"
        return ContractOutcome(
            suite=self.path.stem, expectation=self.claim, severity=severity, passed=True
        )

    def failed(self, problem: str) -> ContractOutcome:
        detail = f"{problem}. {(self.meta or {}).get('remedy', '')}".strip()
        return self.passed.model_copy(update={"passed": False, "detail": detail})

    @property
    def allowed(self) -> str:
        """What a rule about a range allows, as the end of a sentence; empty for any other."""
        low, high = self.kwargs.min_value, self.kwargs.max_value
        must_be = f"; {self.kwargs.column} must be"
        if self.type != BETWEEN:
            return ""
        if low is None:
            return f"{must_be} at most {high}"
        return f"{must_be} at least {low}" if high is None else f"{must_be} {low} to {high}"


class _Suite(BaseModel):
    expectations: list[Rule]


@dataclass(frozen=True)
class Suites:
    """In `folder`, STAGE.json replaces the built-in suite, and STAGE.ANYTHING.json adds to it."""

    folder: Path | None = None

    def rules(self, stage: Stage) -> list[Rule]:
        # Path.glob would hide an unreadable folder, and the built-in suites would stand in.
        listed = self.folder.iterdir() if self.folder and self.folder.exists() else ()
        own = sorted(path for path in listed if path.match("[!.]*.json"))
        for path in own:
            if path.name.partition(".")[0] not in _STAGES:
                raise UsageError(
                    f"{path} would never run. Begin its name with one of {', '.join(_STAGES)} "
                    "and a dot, as in read_log.lab.json."
                )
        own = [path for path in own if path.name.partition(".")[0] == stage]
        replaced = any(path.stem == stage for path in own)
        paths = own if replaced else [_BUILT_IN / f"{stage}.json", *own]
        return [rule for path in paths for rule in _rules_in(path, stage)]

    def rules_for_logs(self) -> list[Rule]:
        return self.rules("read_log") + self.rules("labelled_log")

    def logs_id(self) -> str:
        """Changes when the suites for logs do."""
        return hashlib.sha256(ascii(self.rules_for_logs()).encode()).hexdigest()


def for_cell(rules: Iterable[Rule], cell: CellSettings) -> list[Rule]:
    """With a number in place of each {"$PARAMETER": NAME}. Margins allow for overshoot."""
    low_v, high_v = cell.voltage_min_v, cell.voltage_max_v
    known = {
        "capacity_ah": cell.rated_capacity_ah(),
        "voltage_floor_v": _ANY_CELL_V[0] if low_v is None else round(0.8 * low_v - 0.02, 3),
        "voltage_low_v": _ANY_CELL_V[0] if low_v is None else round(0.9 * low_v - 0.02, 3),
        "voltage_high_v": _ANY_CELL_V[1] if high_v is None else round(1.04 * high_v, 3),
        "voltage_ceiling_v": _ANY_CELL_V[1] if high_v is None else round(1.08 * high_v, 3),
        "max_c_rate": cell.max_c_rate,
        "temperature_min_c": cell.temperature_min_c,
        "temperature_max_c": cell.temperature_max_c,
    }

    def filled_in(rule: Rule) -> Rule:
        numbers = {}
        for key, value in rule.kwargs:
            if isinstance(value, dict) and "$PARAMETER" in value:
                if (name := str(value["$PARAMETER"])) not in known:
                    raise UsageError(
                        f'{rule.path}, "{rule.claim}": there is no parameter {name}. '
                        f"There are {', '.join(known)}."
                    )
                numbers[key] = known[name]
        return replace(rule, kwargs=rule.kwargs.model_copy(update=numbers))

    return list(map(filled_in, rules))


def _rules_in(path: Path, stage: Stage) -> list[Rule]:
    try:
        rules = _Suite.model_validate_json(path.read_text("utf-8-sig")).expectations
    except UnicodeError:
        raise UsageError(f"{path} is not UTF-8. Save it as that.") from None
    except ValidationError as error:
        first = error.errors()[0]
        place = "".join(f", {part + 1 if isinstance(part, int) else part}" for part in first["loc"])
        raise UsageError(
            f'{path}{place}: {first["msg"]}. A suite has a list "expectations", each with "type" '
            'and "kwargs". Correct it.'
        ) from None
    for number, rule in enumerate(rules, 1):
        named = f"{path}, expectation {number}: {rule.type}"
        if _SQL_ONLY.search(rule.type):
            raise UsageError(f"{named} needs an SQL database, and there is none. Remove it.")
        if stage != "training_set" and _TEXT_ONLY.search(rule.type):
            raise UsageError(f"{named} is for text, and a log holds only numbers. Remove it.")
    return [replace(rule, path=path) for rule in rules]
