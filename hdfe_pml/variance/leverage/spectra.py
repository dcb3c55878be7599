"""Functions of I - H on a cluster's own rows: by eigenvalues, by a sketch, or by Lanczos's method.

An eigenvalue of I - H is called a gap. A gap of zero is a direction that the cluster alone fits.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.errors import ConvergenceError

NO_GAP = 1e-8
MOST_STEPS, TOLERANCE = 300, 1e-8


class Spectra(NamedTuple):
    """Of some clusters of one size."""

    rows: Integers
    gaps: Floats
    directions: Floats

    def apply(self, vectors: Floats, power: float) -> tuple[Floats, Floats]:
        """(I - H)^-power on these clusters' rows, and the part of them that has no gap."""
        along, (factors, is_null) = self.directions.mT @ vectors, _factors(self.gaps, power)
        kept, lost = (self.directions @ (along * f[..., None]) for f in (factors, is_null))
        return kept, lost


def _factors(gaps: Floats, power: float) -> tuple[Floats, Floats]:
    return np.maximum(gaps, NO_GAP) ** -power * (gaps > NO_GAP), gaps <= NO_GAP


def sketched_inverse(fitted: Floats, left: Floats, probes: int) -> Floats:
    """An estimate of (I - H)⁻¹ = I + (I - H)⁻¹H, from independent estimates of H and of I - H.

    It is exact where a leverage is 0 or 1. `left` is Wishart, which gives the factor.
    """
    gaps, directions = np.linalg.eigh(left)
    factors, is_null = _factors(gaps, 0.5)
    root, inside = ((directions * f[:, None]) @ directions.mT for f in (factors, ~is_null))
    unbiased = 1 - ((~is_null).sum(axis=1) + 1) / probes
    return np.asarray(inside + unbiased[:, None, None] * (root @ fitted @ root))


def spectra_of_inverse(rows: Integers, inverses: Floats) -> Spectra:
    """Their eigenvalues are 0, or at least 1."""
    values, directions = np.linalg.eigh(inverses)
    return Spectra(rows, (values > 0.5) / np.maximum(values, 1), directions)


def lanczos(
    times: Callable[[Floats], Floats], sizes: Integers, vectors: Floats, power: float
) -> tuple[Floats, Floats, float]:
    """As `Spectra.apply`, for consecutive clusters that `times` multiplies by their own H.

    Also gives the smallest gap seen.
    """
    starts = np.cumsum(sizes) - sizes

    def spread(by_cluster: Floats) -> Floats:
        return np.repeat(by_cluster, sizes, axis=0)

    def normalised(columns: Floats, least: float) -> tuple[Floats, Floats]:
        norms = np.sqrt(np.add.reduceat(columns**2, starts))
        norms *= norms > least
        return columns / spread(np.where(norms > 0, norms, np.inf)), norms

    def combined(shares: Floats) -> Floats:
        parts: Iterable[Floats] = (b * spread(norms * shares[..., k]) for k, b in enumerate(basis))
        return np.asarray(sum(parts))

    current, norms = normalised(vectors, 0)
    basis, diagonal, beside = [current], list[Floats](), list[Floats]()
    last = np.zeros((2, *norms.shape, 0))
    for step in range(MOST_STEPS):
        product = current - times(current)
        if step:
            product -= basis[-2] * spread(beside[-1])
        diagonal.append(np.add.reduceat(product * current, starts))
        small, at = np.zeros((*norms.shape, step + 1, step + 1)), np.arange(step + 1)
        small[..., at, at] = np.stack(diagonal, -1)
        small[..., at[1:], at[:-1]] = np.stack([*beside, norms], -1)[..., :-1]
        gaps, directions = np.linalg.eigh(small)
        first = directions[..., 0, :]
        shares = np.stack(
            [np.einsum("...ij,...j", directions, f * first) for f in _factors(gaps, power)]
        )
        change = np.square(shares[..., :-1] - last).sum((0, -1)) + np.square(shares[..., -1]).sum(0)
        if (change <= TOLERANCE**2 * np.square(shares).sum((0, -1))).all():
            seen = gaps[(gaps > NO_GAP) & (np.abs(first) > 1e-6)]
            return combined(shares[0]), combined(shares[1]), float(seen.min(initial=1))
        current, length = normalised(product - current * spread(diagonal[-1]), 1e-10)
        basis, beside, last = [*basis, current], [*beside, length], shares
    raise ConvergenceError(
        "The leverages of the largest clusters did not converge, since they alone all but identify "
        "some effects. Use clustered or bootstrap errors."
    )
