"""Which tests the lake holds: logs joined across files, and copies told from repeats."""

from socpipe.pipeline.catalogue.catalogue import (
    Catalogue,
    catalogue_of,
    cell_limits_v,
    make_catalogue,
    usable_tests,
)

__all__ = ["Catalogue", "catalogue_of", "cell_limits_v", "make_catalogue", "usable_tests"]
