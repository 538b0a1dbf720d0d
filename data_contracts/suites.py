"""Finding the suites: ours, or a workspace's in their place, and any that it adds."""

import hashlib
import json
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, get_args

from socpipe.errors import UsageError
from socpipe.settings.cell import CellSettings

Stage = Literal["read_log", "labelled_log", "training_set"]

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


@dataclass(frozen=True, eq=False)
class Rule:
    """One expectation, as its suite's file has it."""

    path: Path
    configuration: dict[str, Any]

    @property
    def kind(self) -> str:
        return str(self.configuration["type"])

    @property
    def kwargs(self) -> dict[str, Any]:
        return dict(self.configuration.get("kwargs", {}))

    @property
    def column(self) -> str | None:
        return self.kwargs.get("column")

    @cached_property
    def columns(self) -> list[str]:
        """Those whose values it judges."""
        if is_about_the_header(self.kind):
            return []
        kwargs = self.kwargs
        named = [kwargs.get(key) for key in ("column", "column_A", "column_B")]
        return [name for name in (*named, *(kwargs.get("column_list") or ())) if name]

    @cached_property
    def condition_words(self) -> set[str]:
        """Among them are the columns that its `row_condition` names, in any of its syntaxes."""
        return set(re.findall(r"\w+", json.dumps(self.kwargs.get("row_condition") or "")))

    @property
    def claim(self) -> str:
        described = self.configuration.get("description")
        return described or f"{self.kind} {self.column or ', '.join(self.columns)}".strip()

    @property
    def severity(self) -> Literal["error", "warning"]:
        lenient = str(self.configuration.get("severity")).lower() in ("warning", "info")
        return "warning" if lenient else "error"

    @property
    def remedy(self) -> str:
        return str((self.configuration.get("meta") or {}).get("remedy", ""))


@dataclass(frozen=True)
class Suites:
    """In `folder`, STAGE.json replaces the built-in suite, and STAGE.ANYTHING.json adds to it."""

    folder: Path | None = None

    def rules(self, stage: Stage) -> list[Rule]:
        return [Rule(path, each) for path in self._files(stage) for each in _expectations(path)]

    def rules_for_logs(self) -> list[Rule]:
        return self.rules("read_log") + self.rules("labelled_log")

    def logs_id(self) -> str:
        """Changes when the suites for logs do."""
        text = json.dumps([rule.configuration for rule in self.rules_for_logs()], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    def _files(self, stage: Stage) -> list[Path]:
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
        return own if replaced else [_BUILT_IN / f"{stage}.json", *own]


def parameters(cell: CellSettings) -> dict[str, float]:
    """What a suite can name as {"$PARAMETER": NAME}. Margins allow for overshoot."""
    low_v, high_v = cell.voltage_min_v, cell.voltage_max_v
    return {
        "capacity_ah": cell.rated_capacity_ah(),
        "voltage_floor_v": _ANY_CELL_V[0] if low_v is None else round(0.8 * low_v - 0.02, 3),
        "voltage_low_v": _ANY_CELL_V[0] if low_v is None else round(0.9 * low_v - 0.02, 3),
        "voltage_high_v": _ANY_CELL_V[1] if high_v is None else round(1.04 * high_v, 3),
        "voltage_ceiling_v": _ANY_CELL_V[1] if high_v is None else round(1.08 * high_v, 3),
        "max_c_rate": cell.max_c_rate,
        "temperature_min_c": cell.temperature_min_c,
        "temperature_max_c": cell.temperature_max_c,
    }


def _expectations(path: Path) -> list[dict[str, Any]]:
    try:
        suite = json.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise UsageError(f"{path}: {error}. Correct it, and save the file as UTF-8.") from None
    listed = suite.get("expectations") if isinstance(suite, dict) else None
    if not isinstance(listed, list) or not all(map(_is_expectation, listed)):
        raise UsageError(
            f'{path} is not a suite. It needs a list "expectations", each with "type" and "kwargs".'
        )
    for number, expectation in enumerate(listed, 1):
        if fault := _fault(expectation):
            raise UsageError(f"{path}, expectation {number}: {fault}. Correct it.")
        on_logs = not path.name.startswith("training_set")
        if cause := why_unsupported(str(expectation["type"]), on_logs):
            raise UsageError(f"{path}, expectation {number}: {cause}. Remove it.")
    return listed


def _is_expectation(item: object) -> bool:
    return isinstance(item, dict) and "type" in item and isinstance(item.get("kwargs", {}), dict)


def _fault(expectation: dict[str, Any]) -> str:
    """In the parts that we read ourselves. Great Expectations checks the rest."""
    kwargs = expectation.get("kwargs", {})
    names = kwargs.get("column_list") or []
    faults = {
        '"description" must be text': not isinstance(expectation.get("description") or "", str),
        '"meta" must be like {"remedy": "..."}': not isinstance(
            expectation.get("meta") or {}, dict
        ),
        '"column" must be one name': not isinstance(kwargs.get("column", ""), str),
        '"column_A" and "column_B" must each be one name': not all(
            isinstance(kwargs.get(key, ""), str) for key in ("column_A", "column_B")
        ),
        '"column_list" must be a list of names': not (
            isinstance(names, list) and all(isinstance(name, str) for name in names)
        ),
        '"mostly" must be a number': isinstance(kwargs.get("mostly"), dict),
    }
    return next((fault for fault, holds in faults.items() if holds), "")


def why_unsupported(kind: str, on_logs: bool) -> str:
    if _SQL_ONLY.search(kind):
        return f"{kind} needs an SQL database, and contracts run on pandas"
    if on_logs and _TEXT_ONLY.search(kind):
        return f"{kind} is for text, and every column of a log holds numbers"
    return ""


def is_about_the_header(kind: str) -> bool:
    return bool(_OF_THE_HEADER.match(kind))


def is_row_by_row(kind: str) -> bool:
    """Whether each row passes or fails by itself, so that a log can be judged in batches."""
    return bool(_ROW_BY_ROW.fullmatch(kind))
