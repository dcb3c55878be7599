"""Real data sets, which are downloaded from their public repositories when first asked for."""

from hdfe_pml.datasets.loading import catalogue, load

__all__ = ["catalogue", "load"]
