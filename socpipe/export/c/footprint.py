"""What the C costs on a Cortex-M4F, worked out without a compiler."""

from dataclasses import dataclass

from socpipe.export.c.program import Program

# Fitted to what arm-none-eabi-gcc makes at -Os, with newlib. `benchmarks/export.py` compares.
_INTERFACE_BYTES, _BYTES_PER_OPERATION, _OUTER_STACK_BYTES = 600, 5.0, 320
_LIBM_BYTES = {"exp": 900, "expm1": 800, "log": 800, "log1p": 800, "asinh": 1000, "sqrt": 150}
_LIBM_BYTES |= {"pow": 1900, "tanh": 300, "sin": 2200, "cos": 2200}
_DOUBLE_BYTES, _DOUBLE_GROWTH = 2500, 2.0


@dataclass(frozen=True)
class Footprint:
    """Tables and state are exact. Code and stack are estimates."""

    table_bytes: int
    code_bytes: int
    libm_bytes: int
    """The part of the code that is libm's, or the compiler's arithmetic in double."""
    state_bytes: int
    stack_bytes: int
    operations_per_step: int

    @property
    def flash_bytes(self) -> int:
        return self.table_bytes + self.code_bytes

    @property
    def ram_bytes(self) -> int:
        return self.state_bytes + self.stack_bytes


def footprint_of(program: Program) -> Footprint:
    code, functions = program.code, program.step_functions
    libm_bytes = _DOUBLE_BYTES * ("double" in code.words) + sum(
        size * ((f"{name}f" in code.words) + _DOUBLE_GROWTH * (name in code.words))
        for name, size in _LIBM_BYTES.items()
    )
    outer_bytes = _OUTER_STACK_BYTES * (2 if program.pack else 1)
    return Footprint(
        table_bytes=sum(table.bytes for table in code.tables),
        code_bytes=round(_INTERFACE_BYTES + _BYTES_PER_OPERATION * code.size + libm_bytes),
        libm_bytes=round(libm_bytes),
        state_bytes=program.state_bytes,
        stack_bytes=outer_bytes + max(function.stack_bytes for function in functions),
        operations_per_step=round(sum(function.operations for function in functions)),
    )
