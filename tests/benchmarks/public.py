"""The public feeders and data, for benchmarks. docs/public-data.md says where to get them."""

import sys

from tests.support import PUBLIC_DATA, public_data_advice


def required(relative):
    """Its path. Without it the benchmark ends, and says how to get it."""
    if advice := public_data_advice(relative):
        sys.exit(f"This benchmark {advice}.")
    return PUBLIC_DATA / relative


def if_present(relative):
    """Its path, or None after a note that the rows that need it are left out."""
    if advice := public_data_advice(relative):
        print(f"Left out: what {advice}.", file=sys.stderr)
        return None
    return PUBLIC_DATA / relative
