"""One finite-firm equilibrium at the paper's size: `python -m perf.finite_firms`."""

import time

from validation.suites.eaton_kortum_sotelo import make_world


def equilibrium_draw() -> None:
    """92 countries, with about three million firms in the largest market."""
    world = make_world(92, 3e6)
    started = time.perf_counter()
    draw = world.draw(0)
    seconds = time.perf_counter() - started
    print(f"{draw}\n{draw.markets['firms'].sum():,} entries in all markets: {seconds:.2f} s")


if __name__ == "__main__":
    equilibrium_draw()
