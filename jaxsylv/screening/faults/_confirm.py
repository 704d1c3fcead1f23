"""The bad readings of one output: suspected for their looks, and confirmed against a predictor."""

import numpy as np

from ._predictor import fit_predictor
from ._readings import (
    Readings,
    Suspects,
    suspect_readings,
)
from ._spikes import confirm_spikes, mark_pulse_responses, mark_stale_starts
from ._stuck import confirm_stuck


def confirm_faults(readings: Readings) -> Suspects:
    """The bad readings of one output."""
    suspects, stale = suspect_readings(readings), mark_stale_starts(readings)
    suspects = {kind: marks & ~stale for kind, marks in suspects.items()}
    predictor = fit_predictor(readings, ~np.any([stale, *suspects.values()], axis=0))
    if predictor is None:
        return {"spike": stale}
    stuck = {kind: marks for kind, marks in suspects.items() if kind != "spike" and marks.any()}
    predictor.pass_over(stale)
    spikes = confirm_spikes(predictor, np.any([stale, *stuck.values()], axis=0))
    found = {kind: confirm_stuck(predictor, kind, marks) for kind, marks in stuck.items()}
    if "sentinel" in found:
        found["sentinel"] &= ~mark_pulse_responses(predictor, found["sentinel"])
    if any(marks.any() for marks in found.values()):  # They may have hidden the spikes right after them.
        spikes |= confirm_spikes(predictor, np.any([stale, spikes, *found.values()], axis=0))
    return found | {"spike": stale | (spikes & ~mark_pulse_responses(predictor, spikes))}
