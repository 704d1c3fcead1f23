"""Moments and Sylvester equations from snapshots: solved in their coordinates, and lifted to the simulator's states."""

from typing import Any

import numpy as np

from jaxsylv.core import replace
from jaxsylv.data.snapshots import Compression, SnapshotCall


def moments_of_snapshots(call: SnapshotCall) -> Any:
    """See `moments`. Without outputs, they are the moments of every state."""
    data = call.data.reading(call.options["C"])
    result = call.on(data, C=None)
    if data.output_names:
        return call.deliver(result, *data.list_caveats())
    V = np.asarray(data.fields(np.eye(data.rank)))
    errors = np.sqrt(abs(V) ** 2 @ np.asarray(result.standard_errors) ** 2)
    lifted = {"values": V @ np.asarray(result.values), "standard_errors": errors}
    cast = {name: value.astype(getattr(result, name).dtype) for name, value in lifted.items()}
    # The small result judges each point by the size of all coordinates together, which lifting does not change.
    return call.deliver(replace(result, **cast), *data.list_caveats())


def sylvester_of_snapshots(call: SnapshotCall) -> Any:
    """See `solve_sylvester`. `Θ` has a row for each of the simulator's states."""
    data: Compression = call.data
    result = call.on(data)
    theta = data.fields(np.asarray(result.theta, float))
    return call.deliver(replace(result, theta=data.cast(theta)), *data.list_caveats())
