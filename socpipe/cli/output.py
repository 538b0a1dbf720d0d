"""What commands print. File names are text, never markup."""

import json
import sys
from typing import Any, NoReturn

from socpipe.notes import printable


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, indent=2, allow_nan=False, default=str))


def say(message: str) -> None:
    print(printable(message))


def warn(message: str) -> None:
    print(f"warning: {printable(message)}", file=sys.stderr)


def fail(message: str, exit_code: int) -> NoReturn:
    print(f"error: {printable(message)}", file=sys.stderr)
    sys.exit(exit_code)
