"""From battery cycler logs to a state-of-charge estimator."""

from pkgutil import extend_path

# In a checkout, this folder would otherwise hide the installed `flows` and `data_contracts`.
__path__ = extend_path(__path__, __name__)
