"""Where work runs and when a model is promoted. These keys stand at the top of `socpipe.toml`."""

from socpipe.settings.section import Section


class OperationSettings(Section):
    holdout: tuple[str, ...] = ()
