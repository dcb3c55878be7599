"""From scores to variances and tests. Knows of arrays only."""
