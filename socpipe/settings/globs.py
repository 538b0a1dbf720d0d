"""The one meaning of a glob, in flags and in `socpipe.toml`."""

import unicodedata
from fnmatch import fnmatchcase


def glob_matches(glob: str, log_name: str) -> bool:
    """Whether `glob` matches the file name or the whole of `log_name`, a path below LOGS.

    Letter case is ignored. Brackets may stand for a set of letters or for themselves.
    """
    glob, name = _folded(glob).removeprefix("./"), _folded(log_name)
    patterns = {glob, glob.replace("[", "[[]")}
    names = {name, name.rpartition("/")[2]}
    return any(fnmatchcase(each, pattern) for each in names for pattern in patterns)


def _folded(text: str) -> str:
    """macOS writes ü as two characters, and Windows a path with backslashes."""
    return unicodedata.normalize("NFC", text).casefold().replace("\\", "/")
