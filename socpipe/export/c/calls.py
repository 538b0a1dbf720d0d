"""Arithmetic for a chip that has none for floats, where each operation is a call of 6 to 12 bytes.

The results are the same, to the bit.
"""

from collections.abc import Callable
from typing import Any

from socpipe.export.c.values import Scalar

_MIRRORED = str.maketrans("<>", "><")


def mul_add(first: float, second: float, added: float) -> float:
    return first * second + added


def square_add(value: float, added: float) -> float:
    return value * value + added


def less_product(start: float, first: float, second: float) -> float:
    return start - first * second


def one_minus(value: float) -> float:
    return 1 - value


def in_fewer_calls(left: Scalar, symbol: str, right: Scalar, call: Callable[..., Any]) -> Any:
    """The operation, or None if there is no shorter way."""
    if symbol == "+" and (left.factors or right.factors):
        product, added = (right, left) if right.factors else (left, right)
        # The last call's result already lies in the register of a first argument.
        factors = sorted(product.factors, key=lambda one: not one.operator and "(" not in one.text)
        return call(mul_add if factors[1:] else square_add, *factors, added)
    if symbol == "-" and right.factors[1:]:
        return call(less_product, left, *right.factors)
    if symbol == "-" and left.value == 1:
        return call(one_minus, right)
    if left.value is not None:
        left, symbol, right = right, symbol.translate(_MIRRORED), left
    if symbol[0] not in "<>=!" or right.value is None or right.value < 0:
        return None
    # Zero has two signs, and so two ranks.
    if right.value > 0 or symbol in (">", "<="):
        return Scalar(f"RANK({left.text}) {symbol} RANK({right.text})", "bool", symbol)
    if symbol in ("==", "!="):
        return Scalar(f"{'!' * (symbol == '!=')}IS_ZERO({left.text})", "bool")
    return None
