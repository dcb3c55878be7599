"""Who enters each market, given a draw of every firm's efficiency (section 7.2).

A source's firms are the arrival times U of a unit Poisson process, best first. A firm's cost in a
market, to the power theta, is U / competitiveness, and its sales are proportional to that to the
power -1 / shape. Total sales over those of a firm at some cost rise with that cost, so one
bisection on it finds the last firm whose sales, with itself counted, cover the entry cost.
Cumulative sums by source make each step a search, with no sort and no array of firms by markets.
"""

from typing import NamedTuple

import numpy as np

from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.errors import DataError
from hdfe_pml.runtime.progress import report

_HEADROOM = 1.1  # the first guess at a cutoff, over the continuum's
_GROWTH = 1.5


class Technologies(NamedTuple):
    """Sources end to end. Each starts with a 0, so that firm k is at `starts + k`."""

    arrivals: Floats
    cumulative: Floats  # of arrivals ** (-1 / shape)
    starts: Integers
    sizes: Integers

    def within(self, limits: Floats) -> Integers:
        """For each market and source, the arrivals up to its limit. One was drawn beyond it."""
        low, high = np.zeros(limits.shape, np.int64), np.broadcast_to(self.sizes, limits.shape)
        for _ in range(int(self.sizes.max()).bit_length()):
            middle = (low + high) // 2
            inside = self.arrivals[self.starts + middle] <= limits
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        return low


class Entry(NamedTuple):
    """Markets in rows. A firm sells `sales_scale * U ** (-1 / shape)`."""

    firms: Integers
    flows: Floats
    cutoffs: Floats
    sales_scale: Floats


def arrivals(stream: np.random.SeedSequence, count: int) -> Floats:
    """A source's best firms. Drawing more of them leaves the first ones as they were."""
    return np.random.default_rng(stream).standard_exponential(count).cumsum()


def solve_entry(
    competitiveness: Floats,
    spending: Floats,
    costs: Floats,
    shape: float,
    streams: list[np.random.SeedSequence],
    max_firms: int,
) -> Entry:
    """Firms are drawn until every market has one from each source that stays out."""
    totals = competitiveness.sum(axis=1, keepdims=True)
    shares, room = competitiveness / totals, spending / costs
    appeal = shares ** (1 / shape)

    def crowded(drawn: Technologies, cutoffs: Floats) -> np.ndarray:
        firms = drawn.within(shares * cutoffs[:, None])
        index = (appeal * drawn.cumulative[drawn.starts + firms]).sum(axis=1)
        return index * cutoffs ** (1 / shape) > room

    high = _HEADROOM * room * (shape - 1) / shape + 20
    while True:
        drawn = _draw(streams, (shares * high[:, None]).max(axis=0), shape, max_firms)
        if (enough := crowded(drawn, high)).all():
            break
        high = np.where(enough, high, _GROWTH * high)
        del drawn
    report("finding who enters")
    low, middle = np.zeros_like(high), high / 2
    while ((low < middle) & (middle < high)).any():
        over = crowded(drawn, middle)
        low, high = np.where(over, low, middle), np.where(over, middle, high)
        middle = (low + high) / 2
    firms = drawn.within(shares * low[:, None])
    weights = appeal * drawn.cumulative[drawn.starts + firms]
    index = weights.sum(axis=1)
    unit = (spending / index)[:, None]
    return Entry(firms, weights * unit, (room / index) ** shape / totals[:, 0], appeal * unit)


def _draw(
    streams: list[np.random.SeedSequence], limits: Floats, shape: float, max_firms: int
) -> Technologies:
    wanted = limits + 2 * np.sqrt(limits) + 8
    while True:
        if not wanted.sum() <= max_firms:
            raise DataError(
                f"This equilibrium needs about {wanted.sum():,.0f} firms, more than max_firms = "
                f"{max_firms:,}. Check that spending and entry costs are in the same unit. If they "
                "are, raise max_firms: a firm takes up to 32 bytes."
            )
        report(f"drawing {wanted.sum():,.0f} firms")
        drawn = _fill(streams, wanted.astype(np.int64), shape)
        short = drawn.arrivals[drawn.starts + drawn.sizes] <= limits
        if not short.any():
            return drawn
        wanted = wanted + short * (6 * np.sqrt(limits) + 16)
        del drawn


def _fill(streams: list[np.random.SeedSequence], sizes: Integers, shape: float) -> Technologies:
    ends = np.cumsum(sizes + 1)
    drawn = Technologies(np.zeros(ends[-1]), np.zeros(ends[-1]), ends - sizes - 1, sizes)
    for stream, size, end in zip(streams, sizes, ends, strict=True):
        own = slice(end - size, end)
        drawn.arrivals[own] = arrivals(stream, size)
        np.cumsum(drawn.arrivals[own] ** (-1 / shape), out=drawn.cumulative[own])
    return drawn
