"""`jaxsylv noise`: what is added, and what is studied."""

from typing import Any

from jaxsylv.core import InputError
from jaxsylv.data import Record
from jaxsylv.noise import Noise

from ._session import Session, describe_data, numbers
from ._studies import study_model, study_moments, study_regulator


def noise(
    session: Session,
    model: bool,
    regulate: bool,
    noise_u: str | None,
    noise_y: str | None,
    noise_x: str | None,
    snr: float | None,
    kind: str,
    colour: float,
    trials: int,
    seed: int,
    checkpoint: Any,
    **options: Any,
) -> None:
    """Study how added noise moves the moments, a model or a regulator."""
    given = zip("uyx", (noise_u, noise_y, noise_x), strict=True)
    sizes = {name: numbers(text, f"--noise-{name}") for name, text in given if text}
    if sizes and snr is not None:
        raise InputError("Give --snr or the --noise sizes, not both.")
    study = _choose_study(model, regulate, options)
    records = session.read()
    added, words = _make_noise(records[0], sizes, snr, kind=kind, colour=colour)
    report = study(records, {"noise": added, "trials": trials, "key": seed, "checkpoint": checkpoint}, **options)

    (line, summary), failed = describe_data(records), report.study.failed
    rows = [line, ("noise", f"{kind}, {words}"), *report.subject, ("trials", f"{trials:,}, of which {failed:,} failed")]
    summary |= {"noise": words, "seed": seed, "trials": trials, "failed": failed}
    session.finish([*rows, *report.findings], summary | report.summary, report.figures, report.files)


def _choose_study(model: bool, regulate: bool, options: dict[str, Any]) -> Any:
    """The study that the flags ask for. The options that it does not take are removed, or refused if given."""
    if regulate:
        if model or options["estimator"] != "least_squares":
            raise InputError(f"--regulate cannot go with {'--model' if model else '--estimator'}. Leave one out.")
        del options["estimator"]
        return study_regulator
    for name in ("constant", "ramp", "settling_time"):
        if (value := options.pop(name)) is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} describes a regulator. Add --regulate, or leave it out.")
    if model or options["order"] is not None or options["delay"] is not None:
        return study_model
    del options["order"], options["delay"]
    return study_moments


def _make_noise(record: Record, sizes: dict[str, Any], snr: float | None, **shape: Any) -> tuple[Noise, str]:
    """The noise, and the words for its size."""
    if sizes:
        words = (f"{', '.join(f'{each:g}' for each in size)} on {name}" for name, size in sizes.items())
        return Noise(**sizes, **shape), ", ".join(words)
    ratios = {name: 40.0 if snr is None else snr for name in "yx" if getattr(record, name) is not None}
    return Noise.from_snr(**ratios, **shape), ", ".join(f"{ratio:g} dB under {name}" for name, ratio in ratios.items())
