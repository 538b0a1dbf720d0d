"""`socpipe.toml`: every flag under its own name, and what logs do not say, by glob."""

from socpipe.settings.file import Settings, load_settings
from socpipe.settings.logs import LogFacts, glob_matches

__all__ = ["LogFacts", "Settings", "glob_matches", "load_settings"]
