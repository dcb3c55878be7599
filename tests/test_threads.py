"""Results do not depend on threads or processes."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import hdfe_pml as hp
from hdfe_pml.fitting.poisson import Poisson


@cache
def simulated(sectors):
    return hp.simulate_gravity(70 // sectors, 14 * sectors, sectors, seed=1, ids="integer")


def numbers(threads=2, sectors=1):
    frame = simulated(sectors)
    effects = ["exporter^year", "importer^year", "exporter^importer"]
    effects = [effect + "^sector" * (sectors > 1) for effect in effects]
    model = f"trade ~ rta + log_tariff | {' + '.join(effects)}"
    fit = hp.ppml(model, frame, cluster="exporter^importer", solver=hp.Solver(threads=threads))
    assert len(fit._estimation.blocks.parts) > 1
    return fit.tidy().to_numpy()


@pytest.mark.parametrize("sectors", [1, 3])
def test_any_number_of_threads_gives_the_same_bits(sectors):
    assert all(np.array_equal(numbers(1, sectors), numbers(count, sectors)) for count in (2, 2, 5))


def test_fits_in_several_threads():
    before = [pool["num_threads"] for pool in threadpool_info()]
    simulated(1)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(numbers, [2] * 8))
    assert all(np.array_equal(result, numbers()) for result in results)
    assert [pool["num_threads"] for pool in threadpool_info()][: len(before)] == before


@pytest.mark.filterwarnings("ignore:This process.*fork")
@pytest.mark.parametrize(
    "start", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_fits_in_child_processes(start):
    expected = numbers()
    with ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        assert np.array_equal(pool.submit(numbers).result(timeout=120), expected)


def test_blas_is_held_to_one_thread(panel, monkeypatch):
    seen, evaluate = set(), Poisson.evaluate

    def spy(*arguments):
        seen.update(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        return evaluate(*arguments)

    monkeypatch.setattr(Poisson, "evaluate", spy)
    hp.ppml("y ~ x1 | a", panel)
    assert seen == {1}
