"""The vendors. A new one is one file here and one line in `FORMATS`."""

from socpipe.logs.formats.arbin import ARBIN
from socpipe.logs.formats.basytec import BASYTEC
from socpipe.logs.formats.bdf import BDF
from socpipe.logs.formats.biologic import BIOLOGIC
from socpipe.logs.formats.bitrode import BITRODE
from socpipe.logs.formats.digatron import DIGATRON
from socpipe.logs.formats.format import Format
from socpipe.logs.formats.gamry import GAMRY
from socpipe.logs.formats.landt import LANDT
from socpipe.logs.formats.maccor import MACCOR
from socpipe.logs.formats.neware import NEWARE
from socpipe.logs.formats.novonix import NOVONIX
from socpipe.logs.formats.plain import PLAIN

# The first that recognises a header has it.
FORMATS = (BDF, BIOLOGIC, BASYTEC, BITRODE, DIGATRON, GAMRY, LANDT, MACCOR, NOVONIX, ARBIN, NEWARE)

__all__ = ["FORMATS", "PLAIN", "Format"]
