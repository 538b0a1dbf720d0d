"""Build an export for a Cortex-M, and run it under QEMU. The export's tests use this too."""

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

# The shift keeps the longest call within one turn of the 24-bit timer.
# QEMU has no M0+. Its M0 has the same instruction set, and faults on any other.
CORES = {
    "M4F": ("-mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16", "-M mps2-an386 -icount shift=3"),
    "M0+": ("-mcpu=cortex-m0plus", "-M microbit -global nrf51-soc.sram-size=65536 -icount shift=1"),
}
_MEMORY = """
MEMORY { FLASH : ORIGIN = 0, LENGTH = 4M  RAM : ORIGIN = 0x20000000, LENGTH = 64K }
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text* .rodata*) } > FLASH
    /DISCARD/ : { *(.ARM.exidx*) }
    .data : ALIGN(8) { data_start = .; *(.data*) . = ALIGN(4); data_end = .; } > RAM AT > FLASH
    .bss : { *(.bss* COMMON) . = ALIGN(4); bss_end = .; } > RAM
    data_in_flash = LOADADDR(.data);
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
"""
_TIMED_INSTRUCTIONS = 1_000_000
_RESULT = np.dtype([("estimate", "<f4", 3), ("ticks", "<u4"), ("stack_bytes", "<u4")])


class Built(NamedTuple):
    own_bytes: int
    """The flash of socpipe.o: code and tables."""
    flash_bytes: int
    """Linked: what a step needs of that, of libm and of the compiler's floating point."""
    state_bytes: int
    needs: set[str]
    """The names of all that the linker has added."""


class Ran(NamedTuple):
    estimates: np.ndarray
    instructions: np.ndarray
    stack_bytes: int


def is_installed() -> bool:
    return all(map(shutil.which, ("arm-none-eabi-gcc", "qemu-system-arm")))


def build(folder: Path, core: str, flags: Sequence[str] = ()) -> Built:
    gcc = ["arm-none-eabi-gcc", *CORES[core][0].split(), "-mthumb", "-Os", "-I.", *flags]
    link = ["--specs=nano.specs", "-nostartfiles", "-Wl,--gc-sections", "-lm"]
    is_pack = "socpipe_pack_step" in (folder / "socpipe.h").read_text()
    (folder / "memory.ld").write_text(_MEMORY)
    _shell(folder, *gcc, "-std=c99", "-ffunction-sections", "-fdata-sections", "-c", "socpipe.c")
    harness = Path(__file__).with_suffix(".c")
    _shell(folder, *gcc, harness, "socpipe.o", "-Tmemory.ld", *link, "-o", "firmware.elf")
    stem = "socpipe_pack" if is_pack else "socpipe"
    _shell(
        folder, *gcc, "socpipe.o", f"-Wl,-e,{stem}_step,-u,{stem}_init", *link, "-o", "alone.elf"
    )
    own, linked = (
        sum(map(int, line.split()[:2]))
        for line in _shell(folder, "arm-none-eabi-size", "socpipe.o", "alone.elf").splitlines()[1:]
    )
    symbols = [
        line.split()
        for line in _shell(folder, "arm-none-eabi-nm", "-S", "firmware.elf").splitlines()
    ]
    state_bytes = next(int(symbol[1], 16) for symbol in symbols if symbol[-1] == "state")
    return Built(own, linked, state_bytes, {symbol[-1] for symbol in symbols})


def run(folder: Path, core: str, samples: np.ndarray) -> Ran:
    """With -icount, QEMU's clock counts instructions. A real core needs more cycles than that."""
    with np.errstate(over="ignore"):
        samples.astype("<f4").tofile(folder / "samples.bin")
    options = f"{CORES[core][1]} -display none -semihosting -kernel firmware.elf"
    _shell(folder, "qemu-system-arm", *options.split())
    results = np.fromfile(folder / "results.bin", _RESULT)
    instructions = results["ticks"][1:-1] * (_TIMED_INSTRUCTIONS / results["ticks"][0])
    return Ran(results["estimate"][1:-1], instructions, int(results["stack_bytes"][-1]))


def _shell(folder: Path, *command: str | Path) -> str:
    ran = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600
    )
    if ran.returncode:
        raise RuntimeError(f"{command[0]} ended with {ran.returncode}: {ran.stderr}")
    return ran.stdout
