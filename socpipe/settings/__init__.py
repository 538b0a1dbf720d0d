"""`socpipe.toml`: every flag under its own name, and what logs do not say, by glob."""

from socpipe.settings.file import Settings, load_settings
from socpipe.settings.globs import glob_matches
from socpipe.settings.logs import LogFacts

__all__ = ["LogFacts", "Settings", "glob_matches", "load_settings"]
