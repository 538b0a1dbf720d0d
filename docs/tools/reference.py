"""Write the tables of commands.md and settings.md from the code. `make docs` runs this.

In those pages, what stands between `<!-- generated: NAME -->` and `<!-- end -->` is replaced.
"""

import inspect
import json
import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel

from socpipe.cli import app
from socpipe.settings import LogFacts, Settings

DOCS = Path(__file__).parents[1]
_GENERATED = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)

_Row = tuple[str, str, str]


def current_pages() -> dict[Path, str]:
    """Each page as it should read. A part that it has no place for is an error."""
    pages = {}
    for name, parts in (("commands.md", _command_parts()), ("settings.md", _settings_parts())):
        text = (DOCS / name).read_text(encoding="utf-8")
        if missing := parts.keys() - {found[2] for found in _GENERATED.finditer(text)}:
            raise SystemExit(f"docs/{name} needs a section with <!-- generated: {min(missing)} -->")
        pages[DOCS / name] = _GENERATED.sub(
            lambda found, parts=parts: f"{found[1]}\n{parts[found[2]]}\n\n{found[3]}", text
        )
    return pages


def _command_parts() -> dict[str, str]:
    """A flag that several commands take is explained once, by its commonest meaning."""
    commands = typer.main.get_command(app).commands
    shown = {name: [p for p in each.params if not p.hidden] for name, each in commands.items()}
    uses = Counter(_row(p) for each in shown.values() for p in each if not _is_needed(p))
    shared: dict[str, tuple[str, str]] = {}
    for row, count in uses.most_common():
        if count > 1:
            shared.setdefault(row[0], row)
    sections = ["## Shared flags", _table(("Flag", "Meaning"), shared.values())]
    for name, parameters in shown.items():
        needed = [_called(p) for p in parameters if _is_needed(p)]
        flags = [f"[{max(p.opts, key=len)}]" for p in parameters if not _is_needed(p)]
        usage = textwrap.fill(
            " ".join(["socpipe", name, *needed, *flags]),
            width=88,
            initial_indent=" " * 4,
            subsequent_indent=" " * 8,
            break_on_hyphens=False,
        )
        own = [row for row in map(_row, parameters) if row not in shared.values()]
        sections += [f"## {name}", inspect.cleandoc(commands[name].help), usage]
        if own:
            sections.append("\n".join(f"- {called}: {meaning}" for called, meaning in own))
    return {"commands": "\n\n".join(sections)}


def _is_needed(parameter: Any) -> bool:
    return bool(parameter.required or parameter.param_type_name == "argument")


def _row(parameter: Any) -> tuple[str, str]:
    return f"`{_called(parameter)}`", f"{parameter.help or ''} {_default(parameter)}".strip()


def _called(parameter: Any) -> str:
    value = parameter.metavar or parameter.name.upper()
    if parameter.param_type_name == "argument":
        value += "..." if parameter.nargs == -1 else ""
        return value if parameter.required else f"[{value}]"
    if get_origin(kind := parameter.type_descriptor.annotation) is Literal:
        value = "{" + ",".join(get_args(kind)) + "}"
    flag = max(parameter.opts, key=len)
    return flag if parameter.is_flag else f"{flag} {value}"


def _default(parameter: Any) -> str:
    if getattr(parameter, "multiple", False):
        return "" if "Repeatable" in parameter.help else "Repeatable."
    value = parameter.default
    return "" if parameter.required or value is None or value is False else f"Default: `{value}`."


def _settings_parts() -> dict[str, str]:
    """A part for each class of top-level keys and for each table; estimators share one."""
    parts = {base.__name__: list(_rows(base())) for base in Settings.__bases__}
    parts["logs"] = list(_rows(LogFacts()))
    estimators_with: dict[_Row, list[str]] = defaultdict(list)
    for name, table in Settings():
        if isinstance(table, BaseModel) and type(table).__module__.endswith(".estimators"):
            for row in _rows(table):
                estimators_with[row].append(name)
        elif isinstance(table, BaseModel):
            parts[name] = list(_rows(table))
    shared: dict[str, list[_Row]] = defaultdict(list)
    for row, names in estimators_with.items():
        shared[", ".join(f"`[{name}]`" for name in names)].append(row)

    header = ("Key", "Default", "Meaning")
    estimators = (f"### {names}\n\n{_table(header, rows)}" for names, rows in shared.items())
    tables = {name: _table(header, rows) for name, rows in parts.items()}
    return tables | {"estimators": "\n\n".join(estimators)}


def _rows(section: BaseModel) -> Iterator[_Row]:
    defaults = section.model_dump(mode="json")
    for key, field in type(section).model_fields.items():
        if not isinstance(getattr(section, key), BaseModel):
            default = "" if defaults[key] in (None, [], {}) else f"`{json.dumps(defaults[key])}`"
            yield f"`{key}`", default, field.description or ""


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [
        "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in row) + " |"
        for row in (header, *rows)
    ]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


if __name__ == "__main__":
    for path, page in current_pages().items():
        path.write_text(page, encoding="utf-8")
