"""`jaxsylv noise`."""

import io
from typing import Any

import numpy as np

from jaxsylv import plots
from jaxsylv.core import InputError, Status, name_units
from jaxsylv.io import FORMAT_VERSION
from jaxsylv.noise import Noise, noise_study

from ._models import points_at
from ._session import Session, describe_data, numbers

_MOST_KEPT = 5_000_000


def noise(
    session: Session,
    frequencies: str | None,
    hz: bool,
    noise_u: str | None,
    noise_y: str | None,
    noise_x: str | None,
    snr: float | None,
    kind: str,
    colour: float,
    seed: int,
    **options: Any,
) -> None:
    """Study how added noise moves the moments."""
    sizes = {
        name: numbers(text, f"--noise-{name}")
        for name, text in zip("uyx", (noise_u, noise_y, noise_x), strict=True)
        if text
    }
    if sizes and snr is not None:
        raise InputError("Give --snr or the --noise sizes, not both.")
    records = session.read()
    first = records[0]
    if sizes:
        model = Noise(**sizes, kind=kind, colour=colour)
        added = ", ".join(f"{', '.join(f'{each:g}' for each in size)} on {name}" for name, size in sizes.items())
    else:
        ratios = {name: 40.0 if snr is None else snr for name in "yx" if getattr(first, name) is not None}
        model, added = (
            Noise.from_snr(**ratios, kind=kind, colour=colour),
            ", ".join(f"{ratio:g} dB under {name}" for name, ratio in ratios.items()),
        )
    points = np.exp(1j * np.geomspace(0.02, 2, 6)) if frequencies is None else points_at(frequencies, hz, first.dt)
    keep = (
        options["trials"] * len(points) * len(first.input_names) * len(first.output_names or first.state_names)
        <= _MOST_KEPT
    )
    study = noise_study(records, points, noise=model, key=seed, keep_samples=keep, **options)
    if not study.ok:
        raise Status(int(study.status)).error("Every trial failed.")

    line, summary = describe_data(records)
    rows = [line, ("noise", f"{kind}, {added}"), ("lag", str(study.lag or "none: the states were used"))]
    rows.append(("trials", f"{study.trials:,}, of which {study.failed:,} failed"))
    at = np.abs(np.angle(points)) / first.dt
    size, spread, bias = (
        np.linalg.norm(np.asarray(each), axis=(1, 2)) for each in (study.nominal, study.std, study.bias)
    )
    unit = name_units(first.dt).cycles if hz else name_units(first.dt).frequency
    for index, frequency in enumerate(at / (2 * np.pi if hz else 1)):
        shares = f"spread {spread[index] / size[index]:.2%}, bias {bias[index] / size[index]:.2%}"
        rows.append(("moment", f"at {frequency:.4g} {unit}: size {size[index]:.4g}, {shares}"))
    summary |= {"noise": added, "seed": seed, "frequencies": at}
    summary |= {
        name: getattr(study, name)
        for name in ("lag", "estimator", "trials", "failed", "points", "nominal", "mean", "std", "rms_error")
    }
    figures, files = {"errors": lambda: plots.errors(study, dt=first.dt)}, {}
    if keep:
        archive = io.BytesIO()
        np.savez(archive, samples=np.asarray(study.samples), points=points, format_version=FORMAT_VERSION)
        figures["scatter"], files["samples.npz"] = lambda: plots.scatter(study), archive.getvalue()
    session.finish(rows, summary, figures, files)
