"""From battery cycler logs to a state-of-charge estimator.

The names below and the flows in `docs/python.md` are the public API. All else is internal.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

from socpipe.errors import LogWarning, SocpipeError

if TYPE_CHECKING:
    from socpipe.api import label, load, open_workspace, read, run
    from socpipe.runtime.estimator import Estimate, Estimator, Health

__all__ = [
    "Estimate",
    "Estimator",
    "Health",
    "LogWarning",
    "SocpipeError",
    "label",
    "load",
    "open_workspace",
    "read",
    "run",
]

# In a checkout, this folder would otherwise hide the installed `flows` and `data_contracts`.
__path__ = extend_path(__path__, __name__)


def __getattr__(name: str) -> Any:
    # Lazy, so that each command loads only the libraries that it uses.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "runtime.estimator" if name in ("Estimate", "Estimator", "Health") else "api"
    return getattr(import_module(f"{__name__}.{module}"), name)
