"""How long a cell will take to lose more capacity, learned from sisters that have been there.

Each sister, at several ages, is an example: its features then, and how long it took to lose as
much. The logarithm of that time is a Gaussian process over the features, with the mean and the
spread of the shipped prior. So with no sister the prior stands, and a sister counts as far as it is
like the cell. The process's scale is integrated out, which makes it a Student-t process: a uniform
family gives narrow intervals, and a motley one wide ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import erfcx, stdtrit

from socpipe.ageing.curve import LEVEL_CYCLES
from socpipe.ageing.trend import Fade, Trend, prior
from socpipe.arrays import Array

_AGE_RATIOS = 2 ** np.arange(-1.5, 3, 0.5)
_MOST_EXAMPLES = 80
# By which a cell is told from all its sisters. A noisier cycler makes no other kind of cell.
_KINSHIP = np.array([1.9, 15.5, 0.33, 0.47, 0.16, 0, 0.32, 0.27])
_PRIOR_EXAMPLES = 5
# A sister's trend may finish what was measured of it, by this share. Further on it is censored.
_MOST_EXTRAPOLATED = 0.25


@dataclass(frozen=True)
class Examples:
    """A row for each sister and age. From `log_prior_time` on, each has a column for each loss."""

    sister: Array
    features: Array
    """Less the cell's own, as is `log_prior_time`."""
    log_prior_time: Array
    log_time: Array
    """Where `censored`, the time until the sister's record ends."""
    censored: NDArray[np.bool_]
    measured: NDArray[np.bool_]
    """Neither censored nor extrapolated."""
    spread: Array
    extrapolated: Array
    """The share of the time that lies past the sister's record."""

    def telling(self, at: int) -> NDArray[np.intp]:
        """The nearest rows, less those of records that end before any sister lost as much."""
        censored, log_time = self.censored[:, at], self.log_time[:, at]
        soonest = min(log_time[~censored][:_MOST_EXAMPLES], default=-np.inf)
        return np.flatnonzero(~censored | (log_time >= soonest))[:_MOST_EXAMPLES]


def loss_times(cell: Fade, sisters: Sequence[Fade], losses: Array) -> tuple[Array, Array, bool]:
    """The time to each loss in units of the cell's age, as its median and 95% interval; the share
    of the prior's spread that the sisters removed; and whether none of them was ever like the cell.

    `losses` rise, and are shares of the rating below the cell's present level.
    """
    trend = cell.final
    own, *ends = trend.times(losses)[:, 0]
    examples, share, last_seen = examples_for(cell, sisters, losses), np.ones(len(own)), -1
    count = len(np.unique(examples.sister)) if examples else 0
    # A few sisters show little of their family's spread, and a rough curve's features are noisy.
    is_unlike = examples is not None and bool(
        np.linalg.norm(examples.features * _KINSHIP, axis=1).min()
        > (0.9 + 1.5 / count) * (1 + 100 * trend.roughness[0])
    )
    median = own
    if examples and not is_unlike:
        median, share = _learn(examples, own, trend.spread(losses)[0])
        censored = [examples.censored[examples.telling(at), at].mean() for at in range(len(own))]
        last_seen = max((at for at, part in enumerate(censored) if part < 0.5), default=-1)
    # Errors keep heavy tails however many sisters there are.
    tails = stdtrit(_PRIOR_EXAMPLES + np.array([0, min(count / 4, 3) * (not is_unlike)]), 0.975)
    lower, upper = median * (ends / own) ** (share * tails[1] / tails[0])
    # A knee may begin where most sisters' records end, but even the worst one takes time.
    least = np.cumsum(np.diff([ends[0], median / 2], prepend=0).min(axis=0))
    lead = np.maximum.accumulate(lower - least)
    lower, upper = least + np.minimum(lead, lead[last_seen]), np.maximum.accumulate(upper)
    if examples and not is_unlike:
        median = _towards_lives(cell, sisters, losses, median, np.log(upper / lower) / 2)
    return (
        np.array([median, np.minimum(lower, median), np.maximum(upper, median)]),
        1 - share,
        is_unlike,
    )


def _towards_lives(
    cell: Fade, sisters: Sequence[Fade], losses: Array, median: Array, margin: Array
) -> Array:
    """In a uniform family, the ages at which sisters reached a level say more than any feature.

    They count as far as their own interval, widened by their distance from `median`, is narrower
    than the process's `margin`. Margins are half of a 95% interval of the log time.
    """
    ages = np.array([sister.age_at(cell.floor[-1] - losses) for sister in sisters])
    last_ages, shifts = np.array([sister.ages[-1] for sister in sisters]), np.zeros(len(losses))
    for at, reached in enumerate(ages.T):
        measured = reached[reached <= last_ages]
        telling = (last_ages >= measured.min(initial=np.inf)) & (reached > cell.ages[-1])
        if min(len(measured), count := telling.sum()) >= 2:
            apart = np.log((reached[telling] / cell.ages[-1] - 1) / median[at])
            theirs = stdtrit(count - 1, 0.975) * apart.std(ddof=1) * np.sqrt(1 + 1 / count)
            shift = np.median(apart)
            shifts[at] = shift * max(1 - (theirs**2 + shift**2) / margin[at] ** 2, 0)
    return np.maximum.accumulate(median * np.exp(shifts))


def condition_censored(covariance: Array, values: Array, seen: int) -> tuple[float, float]:
    """Mean and squared scale of the last variable of a zero-mean Student-t process.

    The first `seen` of `values` were observed; the others are lower bounds. Each bound truncates
    the distribution in turn, and a normal one takes its moments (assumed-density filtering).
    """
    factor = np.linalg.cholesky(covariance[:seen, :seen])
    stacked = np.column_stack([values[:seen], covariance[:seen, seen:]])
    whitened = solve_triangular(factor, stacked, lower=True, check_finite=False)
    innovations, cross = whitened[:, 0], whitened[:, 1:]
    surprise = count = float(_PRIOR_EXAMPLES + seen)
    scale = (_PRIOR_EXAMPLES + innovations @ innovations) / count
    mean, rest = cross.T @ innovations, scale * (covariance[seen:, seen:] - cross.T @ cross)
    for place, bound in enumerate(values[seen:]):
        spread = np.sqrt(rest[place, place])
        score = (bound - mean[place]) / spread
        hazard = np.sqrt(2 / np.pi) / erfcx(score / np.sqrt(2))
        gain, narrowing = rest[place] / spread, hazard * (hazard - score)
        mean += hazard * gain
        rest -= narrowing * np.outer(gain, gain)
        surprise, count = surprise + hazard**2, count + narrowing
    return float(mean[-1]), float(rest[-1, -1] * surprise / count)


def examples_for(cell: Fade, sisters: Sequence[Fade], losses: Array) -> Examples | None:
    """The nearest first."""
    wanted = cell.ages[-1] * _AGE_RATIOS
    lived = [(s, wanted[(s.ages[LEVEL_CYCLES] <= wanted) & (wanted < s.ages[-1])]) for s in sisters]
    if not (lived := [(sister, ages) for sister, ages in lived if len(ages)]):
        return None
    trend = Trend.of(lived)
    ages = np.concatenate([ages for _, ages in lived])[:, None]
    sister = np.repeat(np.arange(len(lived)), [len(ages) for _, ages in lived])
    levels = trend.features[:, 1:2] - losses
    reached = np.vstack([each.age_at(levels[sister == n]) for n, (each, _) in enumerate(lived)])
    taken, seen = reached / ages - 1, np.array([[s.ages[-1]] for s, _ in lived])[sister] / ages - 1
    censored = taken > (1 + _MOST_EXTRAPOLATED) * seen
    extrapolated = ~censored * (1 - seen / np.maximum(taken, seen))
    features = trend.features - cell.final.features
    columns: tuple[NDArray[Any], ...] = (
        sister,
        features,
        np.log(trend.times(losses)[0] / cell.final.times(losses)[0]),
        np.log(np.maximum(np.where(censored, seen, taken), 1e-4)),
        censored,
        taken <= seen,
        trend.spread(losses),
        extrapolated,
    )
    nearest = np.argsort(
        np.linalg.norm(features * prior()["inverse_lengths"][:-1], axis=1), kind="stable"
    )
    return Examples(*(column[nearest] for column in columns))


def _learn(examples: Examples, own: Array, spread: Array) -> tuple[Array, Array]:
    """The median time to each loss, and the share of the prior's spread that is left."""
    median, share, pace = np.zeros(len(own)), np.ones(len(own)), 1.0
    for at, step in enumerate(np.diff(own, prepend=0)):
        if at and not examples.measured[:, at].any():
            # Beyond the sisters' records, the fade goes on at the pace at which they left it.
            median[at] = median[at - 1] + pace * step
            share[at] = 1 - (1 - share[at - 1]) * (median[at - 1] / median[at]) ** 2
            continue
        shift, variance = posterior(examples, at, own[at], spread[at])
        median[at], share[at] = own[at] * np.exp(shift), np.sqrt(variance) / spread[at]
        if at and median[at] > median[at - 1]:
            pace = (median[at] - median[at - 1]) / step
    return np.maximum.accumulate(median), share


def posterior(examples: Examples, at: int, own: float, spread: float) -> tuple[float, float]:
    """Mean and variance of log(time / own), for one loss.

    The covariance is the family's + linear + Matérn 3/2 + each sister's own + noise.
    """
    censored, log_time, fitted = examples.censored[:, at], examples.log_time[:, at], prior()
    rows = examples.telling(at)
    rows = rows[np.argsort(censored[rows], kind="stable")]
    features = np.column_stack([examples.features[rows], examples.log_prior_time[rows, at]])
    values = log_time[rows] - fitted["trust"] * features[:, -1] - np.log(own)
    features, sister = np.pad(features, [(0, 1), (0, 0)]), np.append(examples.sister[rows], -1)
    scaled, sloped = features * fitted["inverse_lengths"], features * fitted["slopes"]
    distance = np.sqrt(3) * cdist(scaled, scaled)
    same_sister = (sister[:, None] == sister) * np.exp(-1.5 * abs(features[:, :1] - features[:, 0]))
    noise = np.polyval(fitted["noise"], np.append(examples.spread[rows, at], spread))
    covariance = (
        spread**2
        + sloped @ sloped.T
        + np.polyval(fitted["local"], spread) ** 2 * (1 + distance) * np.exp(-distance)
        + np.polyval(fitted["sister"], spread) ** 2 * same_sister
        + np.diag(noise**2 + np.append(1.5 * examples.extrapolated[rows, at], 0) ** 2)
    )
    return condition_censored(covariance, values, int((~censored[rows]).sum()))
