"""The simulated trade elasticity at the size of Simonovska and Waugh's (2010) main sample."""

import time

import numpy as np
import pandas as pd

import hdfe_pml as hp

THETA = 4.0


def artificial_world(countries: int, goods: int) -> tuple[pd.DataFrame, ...]:
    """Shares, distances in miles and log prices from an Eaton-Kortum model."""
    random = np.random.default_rng(2010)
    names = [f"C{number:03}" for number in range(countries)]
    places = random.uniform(0, 7000, (countries, 2))
    miles = np.linalg.norm(places - places[:, None], axis=2) + 50
    attraction = random.normal(size=countries) - np.log(miles) * (1 - np.eye(countries))
    sales = np.exp(attraction + random.normal(0, 0.5, miles.shape) * (1 - np.eye(countries)))
    costs = np.log(random.standard_exponential((countries, goods)))
    return (
        pd.DataFrame(sales / sales.sum(axis=1, keepdims=True), names, names),
        pd.DataFrame(miles, names, names),
        pd.DataFrame((costs - attraction[:, :, None]).min(axis=1) / THETA, names),
    )


def over_identified(countries: int = 123, goods: int = 62, draws: int = 100) -> None:
    """Both steps and the bootstrap. The target is a minute."""
    shares, miles, log_prices = artificial_world(countries, goods)
    started = time.perf_counter()
    model = hp.gravity.fit_eaton_kortum(shares, miles)
    result = hp.gravity.simulated_elasticity(model, log_prices, (1, 2), draws=draws)
    print(
        f"{countries} countries, {goods} goods, {result.simulations} simulations, {draws} draws: "
        f"{time.perf_counter() - started:.1f} s; theta {result.theta:.3f} "
        f"(s.e. {result.se:.3f}, true {THETA})"
    )


if __name__ == "__main__":
    over_identified()
