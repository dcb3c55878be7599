"""The simulated method of moments: the theta at which the model's gaps mislead as the data's do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hdfe_pml.arrays import Floats, Mask
from hdfe_pml.errors import (
    ConvergenceError,
    DataError,
    SpecificationError,
    require_choice,
    require_positive,
    whole_number,
)
from hdfe_pml.gravity.arguments import require_bootstrap_draws
from hdfe_pml.gravity.elasticity.economy import Economy
from hdfe_pml.gravity.elasticity.gaps import (
    PriceGaps,
    normalised_log_shares,
    observed_gaps,
    price_gaps,
    require_home_bias,
)
from hdfe_pml.gravity.elasticity.inputs import trading_pairs
from hdfe_pml.gravity.elasticity.model import EatonKortumModel
from hdfe_pml.gravity.elasticity.printing import Printed
from hdfe_pml.gravity.tables.sources import Data
from hdfe_pml.results.summary import Summary, fixed
from hdfe_pml.runtime.progress import report, showing_progress

_BATCH_CELLS = 500_000
_TOLERANCE = 1e-5  # relative, and far below the simulation error
_MAX_ITERATIONS = 50
_CHORD = 1.05  # the relative span of theta over which a slope is taken


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedEstimate(Printed):
    """The estimate of theta, and how well its moments fit.

    se: From the bootstrap, whose estimates are `draws`. NaN without one.
    simulation_se: The part of the error that more simulations would remove.
    moments: By order, the price-gap estimate in the `data` and its mean in the `model`.
    weights: The inverse of the moments' variance.
    j_statistic, p_value: The over-identification test. NaN with one moment.
    goods, total_goods, price_error: Of the economies that were simulated.
    """

    theta: float
    se: float
    simulation_se: float
    moments: pd.DataFrame
    weights: pd.DataFrame
    j_statistic: float
    p_value: float
    draws: pd.Series
    bootstrap: str
    goods: int
    simulations: int
    total_goods: int | None
    price_error: float
    model: EatonKortumModel

    def summary(self) -> Summary:
        """A table for a terminal or a notebook."""
        economy = f"{self.total_goods:,} goods" if self.total_goods else "a continuum of goods"
        noise = f", with errors of s.d. {self.price_error:g}" if self.price_error else ""
        description = [
            f"First step: {self.model._method()}",
            f"{self.simulations:,} simulations of {self.goods:,} prices{noise}, from {economy}",
        ]
        statistics = [
            ("Theta", f"{self.theta:.4f}"),
            ("Standard error", fixed(self.se, 4)),
            ("Simulation error", f"{self.simulation_se:.4f}"),
            ("Countries", f"{len(self.model.countries):,}"),
        ]
        notes = []
        if len(self.draws):
            notes.append(
                f"Standard error from {len(self.draws):,} {self.bootstrap} bootstrap draws."
            )
            if self.bootstrap == "residual":
                notes.append(
                    "It holds the sample of goods fixed, and so leaves out their variance."
                )
        if len(self.moments) > 1:
            statistics.append((f"J, chi2({len(self.moments) - 1})", f"{self.j_statistic:.2f}"))
            statistics.append(("Prob > J", f"{self.p_value:.4f}"))
        rows = [[f"Order {k}", f"{a:.4f}", f"{b:.4f}"] for k, a, b in self.moments.itertuples()]
        table = [["Price-gap estimate", "Data", "Model"], *rows]
        return Summary(
            "Trade elasticity by simulated moments", description, statistics, [table], notes
        )


class _Curves(NamedTuple):
    """For each simulation and order, 1 / beta = intercept + slope / theta.

    With exact prices the intercept is zero and this holds for all theta. Otherwise it is local.
    """

    intercept: Floats
    slope: Floats

    def at(self, theta: float) -> Floats:
        return 1 / (self.intercept + self.slope / theta)

    def derivative(self, theta: float) -> Floats:
        return (self.slope * (self.at(theta) / theta) ** 2).mean(axis=0)

    def weights(self, theta: float) -> Floats:
        """The inverse variance of the data's moments less the simulations' mean."""
        variance = np.atleast_2d(np.cov(self.at(theta), rowvar=False))
        return np.linalg.inv(variance * (1 + 1 / len(self.slope)))

    def simulation_error(self, target: Floats, theta: float) -> float:
        """From each simulation's pull on the mean and, if the moments disagree, on the weights."""
        moments, derivative, weights = self.at(theta), self.derivative(theta), self.weights(theta)
        mean = moments.mean(axis=0)
        pull = (moments - mean) @ weights
        influence = pull @ derivative * (1 + pull @ (target - mean))
        influence /= derivative @ weights @ derivative
        return float(influence.std(ddof=1) / np.sqrt(len(moments)))

    def step(self, target: Floats, weights: Floats, theta: float) -> float:
        """One Gauss-Newton step on (27), which is exact when beta is proportional to theta."""
        derivative = self.derivative(theta)
        miss = target - self.at(theta).mean(axis=0)
        change = derivative @ weights @ miss / (derivative @ weights @ derivative)
        return float(np.clip(theta + change, theta / 4, theta * 4))


@dataclass(frozen=True)
class _Simulator:
    economy: Economy
    used: Mask
    orders: tuple[int, ...]
    price_error: float

    def curves(self, theta: float, count: int, seed: np.random.SeedSequence) -> _Curves:
        """Around `theta`. The same seed gives the same goods at every theta."""
        if not self.price_error:
            slope = self._inverse_moments([1.0], count, seed)[0]
            return _Curves(np.zeros_like(slope), slope)
        here, beyond = self._inverse_moments([theta, theta * _CHORD], count, seed)
        slope = (here - beyond) * theta / (1 - 1 / _CHORD)
        return _Curves(here - slope / theta, slope)

    def _inverse_moments(
        self, thetas: Sequence[float], count: int, seed: np.random.SeedSequence
    ) -> Floats:
        """1 / beta, as (theta, simulation, order)."""
        random, countries = np.random.default_rng(seed), len(self.used)
        batch = max(_BATCH_CELLS // (countries * max(self.economy.goods, countries)), 1)
        inverses = np.empty((len(thetas), count, len(self.orders)))
        for start in range(0, count, batch):
            draws = []
            for number in range(start, min(start + batch, count)):
                report(f"simulation {number + 1:,} of {count:,}")
                draws.append(self.economy.draw(random))
            # A finite economy has zeros of its own, which drop out as the data's do.
            masks = [self.used & trading_pairs(draw.shares) for draw in draws]
            totals = [
                -normalised_log_shares(draw.shares, mask).sum()
                for draw, mask in zip(draws, masks, strict=True)
            ]
            for row, theta in enumerate(thetas):
                prices = np.array([draw.log_prices(theta, self.price_error) for draw in draws])
                sums = np.einsum("skni,sni->sk", price_gaps(prices, self.orders), np.array(masks))
                inverses[row, start : start + batch] = sums / np.array(totals)[:, None]
        return inverses


def simulated_elasticity(
    model: EatonKortumModel,
    log_prices: "Data | PriceGaps",
    orders: int | Sequence[int] = 1,
    *,
    simulations: int = 1000,
    draws: int = 100,
    bootstrap: str = "parametric",
    total_goods: int | None = None,
    price_error: float = 0.0,
    seed: int = 0,
) -> SimulatedEstimate:
    """The trade elasticity of Simonovska and Waugh (2010), free of the price gaps' bias.

    Args:
        model: From `fit_eaton_kortum`. It holds the observed shares.
        log_prices: Country by good, or a `PriceGaps`.
        orders: The order statistics to match. Several, as in `(1, 2)`, over-identify theta.
        simulations: How many artificial data sets give the model's moments and their variance.
        draws: Of the bootstrap, or 0 for none.
        bootstrap: "parametric" draws new goods and shares from the model. "residual" is the
            paper's, which resamples the residuals of the pairs.
        total_goods: The size of a finite economy, in place of a continuum of goods.
        price_error: The standard deviation of independent errors in the observed log prices.
        seed: The same seed gives the same result, in whatever order the countries come.
    """
    orders = _read_orders(orders)
    if not isinstance(model, EatonKortumModel):
        raise SpecificationError(
            f"model is a {type(model).__name__}. Pass the result of fit_eaton_kortum(shares, ...)."
        )
    whole_number("simulations", simulations, 5 * len(orders))  # the weights come from them too
    require_bootstrap_draws(draws)
    require_choice("bootstrap", bootstrap, ["parametric", "residual"])
    require_positive("price_error", price_error, or_zero=True)
    whole_number("seed", seed, 0)
    shares = model.observed_shares.to_numpy()
    used = trading_pairs(shares)
    gaps, goods = observed_gaps(log_prices, model.countries.index, used, orders)
    log_shares = normalised_log_shares(shares, used)
    target = -log_shares.mean() / gaps.mean(axis=1)
    require_home_bias(target.min())
    simulator = _Simulator(model._economy(goods, total_goods), used, orders, price_error)
    for_moments, for_samples, for_resampling = np.random.SeedSequence(seed).spawn(3)
    with showing_progress("Estimating theta"):
        theta, curves = _estimate(simulator, target, simulations, for_moments)
        random = np.random.default_rng(for_resampling)
        if bootstrap == "parametric":
            targets = simulator.curves(theta, draws, for_samples).at(theta)
        else:
            targets = _residual_targets(log_shares, gaps, target, draws, random)
        estimates = np.array([_reestimate(curves, row, theta, random) for row in targets])
    weights, fitted = curves.weights(theta), curves.at(theta).mean(axis=0)
    statistic = (target - fitted) @ weights @ (target - fitted) if len(orders) > 1 else np.nan
    index = pd.Index(orders, name="order")
    return SimulatedEstimate(
        theta=theta,
        se=float(np.sqrt(np.mean((estimates - theta) ** 2))) if draws else np.nan,
        simulation_se=curves.simulation_error(target, theta),
        moments=pd.DataFrame({"data": target, "model": fitted}, index),
        weights=pd.DataFrame(weights, index, index),
        j_statistic=float(statistic),
        p_value=float(chdtrc(len(orders) - 1, statistic)),
        draws=pd.Series(estimates, name="theta", dtype=float),
        bootstrap=bootstrap,
        goods=goods,
        simulations=simulations,
        total_goods=total_goods,
        price_error=price_error,
        model=model,
    )


def _estimate(
    simulator: _Simulator, target: Floats, count: int, seed: np.random.SeedSequence
) -> tuple[float, _Curves]:
    """Update theta and the weights in turn, until neither moves."""
    theta = float(target.min())
    curves = simulator.curves(theta, count, seed)
    history = []
    for _ in range(_MAX_ITERATIONS):
        if not (curves.at(theta) > 0).all():
            raise DataError(
                "Some simulated samples show no trade costs. Use a lower order or more goods, and "
                "check the first step for costs below 1."
            )
        if (curves.slope.mean(axis=0) / theta < 0.01 / curves.at(theta).mean(axis=0)).any():
            raise DataError(
                f"Errors of {simulator.price_error:g} in log prices would alone give gaps as large "
                "as those observed, so no theta fits. Lower price_error."
            )
        history.append(theta)
        updated = curves.step(target, curves.weights(theta), theta)
        if abs(updated - theta) <= _TOLERANCE * theta:
            return updated, curves
        theta = updated
        if simulator.price_error:
            curves = simulator.curves(theta, count, seed)
    raise ConvergenceError(
        "No positive theta settled the moments. Match one order, or raise simulations.", history
    )


def _residual_targets(
    log_shares: Floats, gaps: Floats, target: Floats, draws: int, random: np.random.Generator
) -> Floats:
    """The paper's step 5. The orders share their resampled pairs, which keeps their correlation."""
    residuals = log_shares + target[:, None] * gaps
    size = len(log_shares)
    means = [residuals[:, random.integers(size, size=size)].mean(axis=1) for _ in range(draws)]
    return target - np.reshape(means, (draws, len(target))) / gaps.mean(axis=1)


def _reestimate(
    curves: _Curves, target: Floats, theta: float, random: np.random.Generator
) -> float:
    """Equation (28). Resampling the simulations adds their error without drawing them again."""
    weights = curves.weights(theta)
    rows = random.integers(len(curves.slope), size=len(curves.slope))
    resampled = _Curves(curves.intercept[rows], curves.slope[rows])
    for _ in range(_MAX_ITERATIONS):
        previous, theta = theta, resampled.step(target, weights, theta)
        if abs(theta - previous) <= _TOLERANCE * theta:
            return theta
        if not (
            resampled.slope.mean(axis=0) / theta > 1e-6 * resampled.intercept.mean(axis=0)
        ).all():
            break
    raise ConvergenceError(
        "No finite, positive theta fits one of the bootstrap's samples, so the data say little "
        "about it. Use more goods or a lower price_error, or set draws to 0 for the estimate alone."
    )


def _read_orders(orders: object) -> tuple[int, ...]:
    given = orders if isinstance(orders, list | tuple | range | np.ndarray) else [orders]
    several = tuple(whole_number("Each order", order, 1) for order in given)
    if not several or len(set(several)) < len(several):
        raise SpecificationError(f"orders must be distinct, as in 1 or (1, 2), not {orders!r}.")
    return several
