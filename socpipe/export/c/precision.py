"""The same C with double in place of float, for a model that magnifies rounding errors.

The iterated EKF is one: where it is unsure, a change in a reading's seventh digit can move its
estimate by a tenth of a point.
"""

import re
from dataclasses import replace

from socpipe.export.c.part import Double, Part

NEEDS_DOUBLE = ("ekf",)
_GROWTH = 1.6
_COMMENT_OR_STRING = re.compile(r'(/\*.*?\*/|".*?")', re.DOTALL)
_REWRITES = {
    r"\((float|double)\)": "",
    r"\bfloat\b": "double",
    r"(\d\.\d+)f\b": r"\1",
    r"\b(asinh|exp|expm1|fabs|fmax|fmin|log|log1p|pow|sqrt)f\(": r"\1(",
}


def widened_part(part: Part) -> Part:
    return replace(
        part,
        constants={k: Double(v) if isinstance(v, float) else v for k, v in part.constants.items()},
        tables={k: v if isinstance(v, Double) else Double(v) for k, v in part.tables.items()},
        state=tuple(member._replace(c_type="double") for member in part.state),
        code_bytes=round(_GROWTH * part.code_bytes),
        stack_bytes=round(_GROWTH * part.stack_bytes),
    )


def widened_source(source: str) -> str:
    pieces = _COMMENT_OR_STRING.split(source)
    for pattern, replacement in _REWRITES.items():
        pieces[::2] = [re.sub(pattern, replacement, code) for code in pieces[::2]]
    return "".join(pieces)
