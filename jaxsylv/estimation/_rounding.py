"""What a coarse sensor leaves open about a gain.

Noise dithers a sensor's rounding, so that it averages out. A quiet sensor instead reads each plateau of a step test up
to half a step off, however long that lasts, and no error of the fit shows it.
"""

from collections.abc import Sequence

import numpy as np

from jaxsylv.data import Record, find_valid
from jaxsylv.screening import measure_resolution

# A sensor is quiet if this share of its readings repeat the last. Its noise is then under a fifth of its step.
_QUIET = 0.75
_FEWEST_LEVELS, _NEGLIGIBLE = 5, 1e-3
# Two roundings differ by less than this many steps in 95% of cases.
_REACH = 0.78


def measure_rounding(records: Sequence[Record]) -> float:
    """The share by which rounding may have put a gain off, for the coarsest of the quiet sensors."""
    shares = [0.0]
    for output in range(len(records[0].output_names)):
        y = np.hstack([np.asarray(each.y)[find_valid(each)[:, output], output] for each in records])
        if np.mean(np.diff(y) == 0) > _QUIET and len(levels := np.unique(y)) >= _FEWEST_LEVELS:
            shares.append(_REACH * measure_resolution(levels) / float(np.ptp(levels)))
    return max(shares) * (max(shares) > _NEGLIGIBLE)
