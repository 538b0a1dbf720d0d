"""C source within 100 columns."""

import re

WIDTH = 100
_BREAK = re.compile(r"(?<=[,?:=+*/&|<>-]) ")
_LOOSEST_FIRST = (",", "?:", "|&", "<>=", "+-", "*/")


def indented(lines: list[str]) -> list[str]:
    return [f"    {line}" if line else line for line in lines]


def comment(words: str) -> list[str]:
    """Of the project's own words. Lines that are laid out, such as equations, stay as they are."""
    ascii_words = words.replace("²", "^2").replace("°", "deg").encode("ascii", "replace").decode()
    first, *rest = ascii_words.replace("*/", "* /").replace("//", "/ /").splitlines()
    if not rest:
        return [f"/* {first} */"]
    return [f"/* {first}", *(f" * {line}".rstrip() for line in rest), " */"]


def wrapped(line: str, hang: str = "") -> str:
    """Broken after the operator that binds least, of those that leave the line half full."""
    code = line.lstrip()
    if len(line) <= WIDTH or code.startswith(("/*", "*")):
        return line
    hang = hang or " " * (len(line) - len(code) + 8)

    def tightness(at: int) -> tuple[bool, int, int, int]:
        depth = sum(map(line[:at].count, "([")) - sum(map(line[:at].count, ")]"))
        rank = next(k for k, marks in enumerate(_LOOSEST_FIRST) if line[at - 1] in marks)
        return at < WIDTH // 2 and len(hang + line[at:]) > WIDTH, depth, rank, -at

    places = [found.start() for found in _BREAK.finditer(line, len(hang), WIDTH + 1)]
    if not places:
        return line
    at = min(places, key=tightness)
    return f"{line[:at]}\n{wrapped(hang + line[at + 1 :], hang)}"
