"""The commands and their options."""

import gc
import importlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

import jaxsylv

app = typer.Typer(
    help="Reduced models, stabilising gains and output regulators, straight from a log of inputs and outputs.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Text = str | None
Hertz = Annotated[bool, Option("--hz", help="Frequencies are in Hz, not rad/s.")]
Lag = Annotated[int | None, Option(help="Past samples that stand in for the state. Chosen from the data by default.")]
Decay = Annotated[float | None, Option(help="The largest pole radius allowed, up to 1.")]
Delay = Annotated[
    Text, Option(help="Dead time: auto, or samples, one number or one per input. For a continuous response, seconds.")
]
Feedthrough = Annotated[
    bool | None,
    Option("--feedthrough/--no-feedthrough", help="Whether inputs act within the sample. The data decides by default."),
]
Screen = Annotated[bool, Option(help="Leave out spikes, sentinels, clipped and frozen samples.")]
Mat = Annotated[bool, Option("--mat", help="Also write a .mat file for MATLAB.")]
Frequencies = Annotated[
    Text, Option(help="Frequencies to interpolate at, in rad/s. List one twice to match its slope.")
]
ExoFrequencies = Annotated[Text, Option(help="Frequencies of the references and disturbances, in rad/s.")]
Constant = Annotated[bool, Option("--constant", help="The references and disturbances include constants.")]
Ramp = Annotated[bool, Option("--ramp", help="They include ramps.")]
Method = Annotated[Literal["riccati", "lmi"] | None, Option(help="The route to the gain; both find the same one.")]
Weight = Annotated[Text, Option(help="One weight, or one per channel.")]
NoiseStd = Annotated[float | None, Option(help="Certify the design against Gaussian process noise of this size.")]
NoiseAmplitude = Annotated[float | None, Option(help="Certify it against process noise within this limit.")]
Poles = Annotated[Text, Option(help="Poles in the z-plane, such as 0.5,0.6+0.2j. Conjugates are implied.")]
CSource = Annotated[bool, Option("--c", help="Also write C99 source, with an init and a step function.")]
CType = Annotated[Literal["double", "float"] | None, Option(help="The C source's type; double by default.")]
Limits = Annotated[
    Text, Option(help="LOW,HIGH: the inputs' limits, for all or for each in turn. They go into the C source.")
]
Bias = Annotated[Text, Option(help="For the C source and the limits, the inputs at the operating point.")]
Origin = Annotated[Text, Option(help="For the C source, the controller's measurements at the operating point.")]
Valid = Annotated[
    Text,
    Option(help="LOW,HIGH: the range of the controller's own inputs, such as the error. The C source skips others."),
]
Steady = Annotated[Text, Option(help="For snapshots, the data set of a steady state to subtract.")]
Weights = Annotated[Text, Option(help="For snapshots, the data set of cell volumes, or other weights on the states.")]
Rank = Annotated[int | None, Option(help="For snapshots, how many directions to keep. All above the noise by default.")]
Unit = Annotated[Text, Option(help="For a frequency response whose header does not say: Hz, kHz, MHz, GHz or rad/s.")]
Form = Annotated[
    Text,
    Option(
        help="For a frequency response whose header does not say: real_imaginary, db_degrees, db_radians, "
        "magnitude_degrees or magnitude_radians."
    ),
]
Band = Annotated[Text, Option(help="LOW,HIGH: for a frequency response, the frequencies to use, in rad/s.")]


def _shared(
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE...",
            help="Logs: text, .xlsx, .mat, .npz, .npy, .tdms or Parquet. Snapshots: HDF5, Zarr or .npz. Each is an "
            "experiment. Or one frequency response: Touchstone, or an analyser's table.",
        ),
    ],
    inputs: Annotated[Text, Option(help="Input columns: names or numbers from 1, comma-separated.")] = None,
    outputs: Annotated[
        Text, Option("--outputs", "--errors", help="Output columns; for a regulator, these or the errors.")
    ] = None,
    states: Annotated[Text, Option(help="State columns; or the data set of a simulation's snapshots.")] = None,
    time: Annotated[Text, Option(help="The time column. By default, the log's own time is found.")] = None,
    dt: Annotated[float | None, Option(help="The sample time in seconds, in place of a time column.")] = None,
    gaps: Annotated[
        Literal["bridge", "error", "split", "resample"],
        Option(help="What to do at gaps and blanks. To bridge is to leave readings missing and hold the inputs."),
    ] = "bridge",
    input_before: Annotated[
        Text, Option(help="For a log that starts at the move: the input before its first row; or one for each input.")
    ] = None,
    decimal: Annotated[Text, Option(help="The decimal mark, if the file is ambiguous.")] = None,
    encoding: Annotated[Text, Option(help="The text encoding, if it is not detected rightly.")] = None,
    sheet: Annotated[Text, Option(help="The sheet of a workbook.")] = None,
    out: Annotated[
        Path | None, Option(help="The folder for results and plots. Without it, nothing is written.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace results that are already there.")] = False,
) -> None:
    """The options that every command takes."""


def _command(module: str) -> Callable[[Callable[..., None]], None]:
    """Register a signature as a command, with the shared options. Its body is the function of that name in `module`."""

    def register(declaration: Callable[..., None]) -> None:
        shared, own = (list(inspect.signature(each).parameters.values()) for each in (_shared, declaration))

        def run(**options: Any) -> None:
            from ._session import Session

            with Session(**{each.name: options.pop(each.name) for each in shared}) as session:
                _dispatch(declaration.__name__, module, session, options)

        parameters = [*shared[:4], *own, *shared[4:]]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        app.command(declaration.__name__.removesuffix("_log"), help=declaration.__doc__)(run)

    return register


def _dispatch(command: str, module: str, session: Any, options: dict[str, Any]) -> None:
    """Run a command on the kind of data that its files hold: a frequency response, snapshots or logs."""
    from ._responses import run_on_response

    names = "unit", "form", "relative", "unstable", "sampled", *["band"] * (command != "tune")
    for_response = {name: options.pop(name, None) for name in names}
    for_snapshots = {name: options.pop(name, None) for name in ("steady", "weights", "rank")}
    if session.states is not None or any(value is not None for value in for_snapshots.values()):
        from ._session import refuse_options
        from ._snapshots import run_on_snapshots

        refuse_options(for_response, "applies to frequency responses only")
        if run_on_snapshots(command, session, for_snapshots, options):
            return
    elif run_on_response(command, session, for_response, options):
        return
    getattr(importlib.import_module(f".{module}", __package__), command)(session, **options)


def _split_names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"jaxsylv {jaxsylv.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    pass


@_command("_inspect")
def inspect_log(unit: Unit = None, form: Form = None) -> None:
    """Show what a log holds: gaps, bad samples, feedback and dead time; and suggest an order."""


@_command("_models")
def reduce(
    order: Annotated[int | None, Option(help="The number of states. Proposed from the data by default.")] = None,
    frequencies: Frequencies = None,
    hz: Hertz = False,
    delay: Delay = None,
    feedthrough: Feedthrough = None,
    dc_gain: Annotated[
        Text, Option(help="A known steady-state gain to impose; with several channels, row by row.")
    ] = None,
    measured: Annotated[
        Text,
        Option(
            help="Inputs that no controller can move, by name. They are never suspected of feedback.",
            callback=_split_names,
        ),
    ] = None,
    screen: Screen = True,
    lag: Lag = None,
    refine: Annotated[bool, Option(help="On a noisy log, fit the model freely, giving up exact interpolation.")] = True,
    stable: Annotated[bool, Option("--stable", help="Insist on a stable model, whatever the data says.")] = False,
    steady: Steady = None,
    weights: Weights = None,
    rank: Rank = None,
    unit: Unit = None,
    form: Form = None,
    band: Band = None,
    relative: Annotated[
        bool, Option("--relative", help="For a frequency response that spans decades, fit the relative error.")
    ] = False,
    unstable: Annotated[bool, Option("--unstable", help="For a frequency response, allow an unstable model.")] = False,
    mat: Mat = False,
) -> None:
    """Build a reduced model."""


@_command("_models")
def tune(
    points: Annotated[Text, Option(help="Starting points in the z-plane, such as 1.03,1.1,1.2+0.2j.")] = None,
    frequencies: Frequencies = None,
    order: Annotated[int | None, Option(help="Start from the points that reduce chooses for this order.")] = None,
    hz: Hertz = False,
    gain: Annotated[Literal["fit", "riccati", "lmi"], Option(help="How the model's free gain is set.")] = "fit",
    objective: Annotated[Literal["h2", "simulation"], Option(help="What to minimise.")] = "h2",
    band: Annotated[Text, Option(help="LOW,HIGH: the frequencies that count, in rad/s.")] = None,
    pinned: Annotated[Text, Option(help="Points that stay put; 1 keeps the DC gain.")] = None,
    on_circle: Annotated[bool, Option("--on-circle", help="Hold the points on the unit circle.")] = False,
    decay: Decay = None,
    steps: Annotated[int, Option(help="The most steps to take.")] = 200,
    starts: Annotated[int, Option(help="How many starts to run as one batch.")] = 1,
    feedthrough: Feedthrough = None,
    screen: Screen = True,
    lag: Lag = None,
    mat: Mat = False,
) -> None:
    """Move a model's interpolation points by gradient."""


@_command("_controllers")
def stabilise(
    decay: Decay = None,
    poles: Poles = None,
    sizes: Annotated[Text, Option(help="For a cascade, the states in each stage, such as 2,3,2.")] = None,
    frequencies: ExoFrequencies = None,
    constant: Constant = False,
    ramp: Ramp = False,
    hz: Hertz = False,
    state_weight: Weight = None,
    input_weight: Weight = None,
    method: Method = None,
    noise_std: NoiseStd = None,
    noise_amplitude: NoiseAmplitude = None,
    mat: Mat = False,
    c: CSource = False,
    c_type: CType = None,
    limits: Limits = None,
    bias: Bias = None,
    origin: Origin = None,
    valid: Valid = None,
    steady: Steady = None,
    weights: Weights = None,
    rank: Rank = None,
) -> None:
    """Design a stabilising state feedback."""


@_command("_regulator")
def regulate(
    frequencies: ExoFrequencies = None,
    constant: Constant = False,
    ramp: Ramp = False,
    hz: Hertz = False,
    settling_time: Annotated[
        float | None, Option(help="How soon to follow a setpoint step to 5%. By default, as soon as is robust.")
    ] = None,
    order: Annotated[int | None, Option(help="The order of the model to design on. Proposed by default.")] = None,
    delay: Delay = None,
    measured: Annotated[
        Text,
        Option(
            help="Inputs that are logged but cannot be moved, by name or number among --inputs. They are fed forward."
        ),
    ] = None,
    feedthrough: Feedthrough = None,
    screen: Screen = True,
    decay: Decay = None,
    lag: Lag = None,
    state_weight: Weight = None,
    input_weight: Weight = None,
    method: Method = None,
    noise_std: NoiseStd = None,
    noise_amplitude: NoiseAmplitude = None,
    mat: Mat = False,
    c: CSource = False,
    c_type: CType = None,
    limits: Limits = None,
    bias: Bias = None,
    origin: Origin = None,
    valid: Valid = None,
    unit: Unit = None,
    form: Form = None,
    band: Band = None,
    sampled: Annotated[
        bool, Option("--sampled", help="The frequency response was measured through the controller, at its --dt.")
    ] = False,
) -> None:
    """Design a regulator that makes the outputs follow their setpoints. The log needs no setpoint or error column."""


@_command("_observer")
def observe(
    decay: Decay = None,
    poles: Poles = None,
    reduced: Annotated[bool, Option("--reduced", help="Estimate only what the sensors do not measure.")] = False,
    mat: Mat = False,
    c: CSource = False,
    c_type: CType = None,
) -> None:
    """Build an observer that estimates the states from the inputs and outputs."""


@_command("_noise")
def noise(
    frequencies: Annotated[
        Text,
        Option(
            help="In rad/s: where to study the moments, six over two decades by default; with --model, where to "
            "interpolate; with --regulate, those of the references and disturbances."
        ),
    ] = None,
    hz: Hertz = False,
    model: Annotated[bool, Option("--model", help="Study the model that reduce makes, not the moments.")] = False,
    order: Annotated[int | None, Option(help="Study a model of this order; with --regulate, design on one.")] = None,
    delay: Delay = None,
    regulate: Annotated[bool, Option("--regulate", help="Study the regulator that regulate makes.")] = False,
    constant: Constant = False,
    ramp: Ramp = False,
    settling_time: Annotated[float | None, Option(help="How soon the regulator is to follow a step to 5%.")] = None,
    noise_u: Annotated[Text, Option(help="The noise's standard deviation on the inputs: one, or one each.")] = None,
    noise_y: Annotated[Text, Option(help="The same on the outputs.")] = None,
    noise_x: Annotated[Text, Option(help="The same on the states.")] = None,
    snr: Annotated[
        float | None, Option(help="In place of those, the outputs' signal-to-noise ratio in dB; 40 by default.")
    ] = None,
    kind: Annotated[Literal["gaussian", "uniform"], Option(help="The noise's distribution.")] = "gaussian",
    colour: Annotated[float, Option(help="The pole of a filter that colours the noise.")] = 0.0,
    trials: Annotated[int, Option(help="How many noisy copies to study.")] = 10_000,
    seed: Annotated[int, Option(help="The seed of the noise.")] = 0,
    lag: Lag = None,
    estimator: Annotated[
        Literal["least_squares", "instrumental", "min_norm"], Option(help="The estimator.")
    ] = "least_squares",
    checkpoint: Annotated[
        Path | None, Option(help="A folder for finished trials, from which a killed study resumes.")
    ] = None,
) -> None:
    """Study how added noise moves the moments, a model or a regulator."""


def main() -> None:
    """The `jaxsylv` command."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # A name from a file must not crash a terminal that cannot show it.
    # Importing and tracing make millions of lasting objects, and collecting among them is a fifth of a short run.
    gc.set_threshold(200_000, 50, 50)
    try:
        app(prog_name="jaxsylv")
    finally:
        gc.freeze()
