"""A cycler with an ideal cell, which knows the true state of charge of every row."""

import numpy as np
import polars as pl

from socpipe import columns

NMC = ((0, 0.05, 0.2, 0.5, 0.9, 1.0, 1.05), (2.7, 3.3, 3.5, 3.72, 4.08, 4.2, 4.4))
LFP = ((0, 0.08, 0.3, 0.7, 0.98, 1.0, 1.05), (2.0, 3.18, 3.27, 3.31, 3.35, 3.6, 4.2))
LTO = ((0, 0.1, 0.5, 0.9, 1.0, 1.05), (1.5, 2.1, 2.27, 2.5, 2.7, 3.0))


class Cycler:
    """Each step returns the cycler, so that a protocol reads as a chain."""

    def __init__(self, soc=1.0, capacity_ah=2.0, curve=NMC, interval_s=10.0, ohm=0.03):
        self.soc, self.capacity_ah, self.curve = soc, capacity_ah, curve
        self.interval_s, self.ohm = interval_s, ohm
        self._time_s = self._counter_ah = 0.0
        self._step = 0
        self._rows = []

    def rest(self, seconds):
        return self.current(0.0, seconds)

    def current(self, amperes, seconds):
        self._step += 1
        for _ in range(round(seconds / self.interval_s)):
            self._log(amperes)
        return self

    def discharge_to(self, volts, amperes=-2.0):
        self._step += 1
        while self._rest_v() + amperes * self.ohm > volts:
            self._log(amperes)
        return self

    def charge(self, volts=None, amperes=1.0, until_a=0.04):
        """Constant current, then constant voltage."""
        volts = volts or self.curve[1][-2]
        self._step += 1
        while (held_a := (volts - self._rest_v()) / self.ohm) > until_a:
            self._log(min(amperes, held_a), volts if held_a < amperes else None)
        return self

    def unlogged(self, amperes, seconds, counted=True):
        charge_ah = amperes * seconds / 3600
        self._time_s += seconds
        self.soc += charge_ah / self.capacity_ah
        self._counter_ah += charge_ah * counted
        return self

    def log(self, counter=True):
        frame = self._frame().drop("true_soc")
        return frame if counter else frame.drop(columns.NET_CAPACITY)

    @property
    def true_soc(self):
        return self._frame()["true_soc"].to_numpy()

    @property
    def rows(self):
        return len(self._rows)

    def _rest_v(self):
        return float(np.interp(self.soc, *self.curve))

    def _log(self, amperes, held_v=None):
        if self._rows:
            self.unlogged(amperes, self.interval_s)
        volts = held_v or self._rest_v() + amperes * self.ohm
        self._rows.append((self._time_s, volts, amperes, self._step, self._counter_ah, self.soc))

    def _frame(self):
        names = [*columns.REQUIRED, columns.STEP_ID, columns.NET_CAPACITY, "true_soc"]
        return pl.DataFrame(self._rows, schema=names, orient="row")
