"""Words from a model's records, made safe for a comment or a string in any language."""

import re
import unicodedata


def plain(words: str) -> str:
    """One line of ASCII, with no quote, backslash, trigraph or end of a comment."""
    letters = unicodedata.normalize("NFKD", words)
    unaccented = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub(r"[^A-Za-z0-9 .,:;+()/_-]", "_", unaccented)
