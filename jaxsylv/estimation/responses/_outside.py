"""What is asked of a model where nothing was measured: beside the band, and between its frequencies.

A fit alone is free to put a huge gain there. So for two decades on each side, *guard* frequencies join the data. They
ask for zero, with a weight so slight that only a gain far above the data's peak feels it.
"""

from typing import NamedTuple

import numpy as np

from ._samples import ResponseScales, Samples

# The gain beside the band is kept under this many times the data's peak.
LIMIT = 25.0
_REACH = 100.0
# In log frequency, the guards start as close as the data, and spread to this step.
_WIDEST_STEP, _SPREAD = 0.2, 1.3
# A resonance is expected to be wider than these shares of a step: between samples, and between guards.
_INSIDE_WIDTH, _OUTSIDE_WIDTH = 0.05, 0.5


class Side(NamedTuple):
    """The guards below or above the band.

    Attributes:
        frequencies: In standard units, from the band outwards.
        allowed: At each, the gain that counts as the data's peak. It is more if the data is rising at this edge.
        firmness: A factor on their weight.
    """

    frequencies: np.ndarray
    allowed: np.ndarray
    firmness: float = 1.0


def place_guards(omega: np.ndarray, samples: Samples, units: ResponseScales) -> tuple[Side, ...]:
    """The sides of a band. A sampled response has no upper one if it reaches the Nyquist frequency."""
    sizes, omega = np.abs(samples.values[omega > 0]).max(axis=(1, 2)), omega[omega > 0]
    peak, sides = np.abs(samples.values).max(), []
    for outwards in (-1, 1):
        inwards = np.s_[::-outwards]
        depths = np.abs(np.log(omega[inwards] / omega[inwards][0]))
        distances = _space_guards(depths[1])
        guards = omega[inwards][0] * np.exp(outwards * distances)
        slope = _measure_rise(depths, sizes[inwards])
        rising = sizes[inwards][0] * _REACH**slope > LIMIT / 2 * peak
        allowed = np.maximum(peak, rising * sizes[inwards][0] * np.exp(slope * distances))
        below = guards * units.dt < np.pi
        if below.any():
            sides.append(Side(units.place(guards[below]).imag, allowed[below]))
    return tuple(sides)


def _space_guards(first: float) -> np.ndarray:
    steps = np.minimum(max(first, 1e-5) * _SPREAD ** np.arange(80), _WIDEST_STEP)
    distances = np.cumsum(steps)
    return distances[: np.searchsorted(distances, np.log(_REACH)) + 1]


def _measure_rise(depths: np.ndarray, sizes: np.ndarray) -> float:
    """The power with which the gain grows towards an edge, both over the last octave and over its last third."""
    if depths[-1] < np.log(2):  # A narrow band is no ground for going on for two decades.
        return 0.0
    slopes = []
    for span in (np.log(2), np.log(2) / 3):
        near = np.s_[: max(np.searchsorted(depths, span, "right"), 3)]
        slopes.append(-np.polyfit(depths[near], np.log(sizes[near] + 1e-300), 1)[0])
    return float(np.clip(min(slopes), 0, 4))


def make_guards(sides: tuple[Side, ...], samples: Samples, weight: float) -> Samples:
    """The guards as samples. A side at the allowed gain throughout has an error of `weight`."""
    frequencies = np.concatenate([side.frequencies for side in sides])
    weights = np.concatenate([side.firmness / (side.allowed * np.sqrt(len(side.allowed))) for side in sides])
    weights = weight * weights[:, None, None] * np.ones(samples.weights.shape[1:])
    return Samples(1j * frequencies, np.zeros((len(frequencies), *samples.values.shape[1:]), complex), weights)


def find_least_damping(frequencies: np.ndarray, samples: Samples, sides: tuple[Side, ...]) -> np.ndarray:
    """The damping ratio under which a resonance at each frequency could hide between the samples or the guards."""
    inside = samples.frequencies
    grid = np.log(np.unique(np.concatenate([inside, *(side.frequencies for side in sides)])))
    middles = (grid[1:] + grid[:-1]) / 2
    shares = np.where((middles > np.log(inside[0])) & (middles < np.log(inside[-1])), _INSIDE_WIDTH, _OUTSIDE_WIDTH)
    return np.interp(np.log(np.abs(frequencies)), middles, np.minimum(shares * np.diff(grid), 0.1))


def sweep_side(side: Side, edge: float, resonances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies from the band's edge through a side, which miss no resonance; and the gain allowed at each."""
    ascending = np.argsort(side.frequencies)
    grid = np.log(np.sort(np.r_[edge, side.frequencies]))
    finer = np.exp(np.interp(np.linspace(0, 1, 4 * len(grid)), np.linspace(0, 1, len(grid)), grid))
    swept = np.r_[finer, resonances[(resonances > finer[0]) & (resonances < finer[-1])]]
    return swept, LIMIT * np.interp(swept, side.frequencies[ascending], side.allowed[ascending])
