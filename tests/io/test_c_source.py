import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io

import jaxsylv as js

PI = js.StateSpace(1.0, -0.2, 1.0, -4.0)
needs_gcc = pytest.mark.skipif(shutil.which("gcc") is None, reason="there is no C compiler")

# Reads the first output and then the inputs; writes each step's return value and outputs.
DRIVER = """
#include <stdio.h>
#define PREFIX_DECLARATIONS_ONLY
#include "FILE"
int main(void)
{
    prefix_state state;
    prefix_real input[PREFIX_INPUTS], output[PREFIX_OUTPUTS];
    int started = 0;
    if (prefix_init(&state, 0, 0) || !fread(output, sizeof output, 1, stdin)) return 1;
    while (fread(input, sizeof input, 1, stdin)) {
        prefix_real refused;
        if (!started++ && prefix_init(&state, output, input)) return 1;
        refused = (prefix_real)prefix_step(&state, input, output);
        fwrite(&refused, sizeof refused, 1, stdout);
        fwrite(output, sizeof output, 1, stdout);
    }
    return 0;
}
"""


def run_in_c(path, prefix, dtype, first, inputs):
    driver = DRIVER.replace("prefix", prefix).replace("PREFIX", prefix.upper()).replace("FILE", path.name)
    (path.parent / "driver.c").write_text(driver, "utf-8")
    flags = "-std=c99 -Wall -Wextra -pedantic -Werror -Wconversion -Wdouble-promotion -Wshadow -O1"
    subprocess.run(["gcc", *flags.split(), "driver.c", path.absolute(), "-o", "run"], cwd=path.parent, check=True)
    given = np.r_[first, np.ravel(inputs)].astype(dtype).tobytes()
    written = subprocess.run([path.parent / "run"], input=given, capture_output=True, check=True).stdout
    return np.hsplit(np.frombuffer(written, dtype).reshape(len(inputs), -1), [1])


def predictor(rng, delay=200):
    """An integrator beside a delay line of past outputs, all of which feed back."""
    C = np.r_[1, -0.004 * rng.uniform(size=delay)]
    A = np.eye(delay + 1, k=-1)
    A[0, 0], A[1] = 1, C
    return js.StateSpace(A, -0.1 * np.eye(delay + 1, 1), C)


FEEDFORWARD = SimpleNamespace(
    controller=js.StateSpace(np.diag([1, 0.9]), np.diag([-0.02, 0.1]), [1, 1], [-0.4, -0.5], input_names=["e", "wind"]),
    measured=("wind",),
    measured_point=np.array([0.5]),
    operating_point=SimpleNamespace(u=np.array([40.0]), y=np.array([7.0])),
)
CONTROLLERS = {
    "pi": lambda rng: js.deploy(PI, (35, None), bias=40),
    "gain": lambda rng: js.deploy(
        js.StateSpace(np.zeros((0, 0)), np.zeros((0, 3)), np.zeros((2, 0)), [[1, 0, 2], [1e-50, -3, 0]]),
        ([-1, -2], [1, 3]),
        origin=[0.5, 0, -1],
    ),
    "unstable": lambda rng: js.deploy(js.plants.random(8, 2, 2, radius=1.05), (-2, 2)),
    "unlimited": lambda rng: js.deploy(js.plants.random(8, 2, 2), bias=[1, 2], origin=0.3),
    "feedforward": lambda rng: js.deploy(FEEDFORWARD, (39, 41)),
    "delay": lambda rng: js.deploy(predictor(rng), (-0.5, 0.5)),
}


@needs_gcc
@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_compiled_source_follows_step_sample_by_sample(name, tmp_path, rng):
    deployed = CONTROLLERS[name](rng)
    inputs, first = rng.standard_normal((500, len(deployed.origin))), np.asarray(deployed.bias) + 0.25
    state, wanted = deployed.start(first, inputs[0]), []
    for each in inputs:
        state, u = deployed.step(state, each)
        wanted.append(u)
    assert name == "unlimited" or 0 < np.mean(np.array(wanted) == np.asarray(deployed.lower)) < 1
    for dtype, tolerance in ((np.float64, 1e-10), (np.float32, 2e-4)):
        js.save(tmp_path / "loop.c", deployed, dtype=dtype, overwrite=True)
        refused, outputs = run_in_c(tmp_path / "loop.c", "loop", dtype, first, inputs)
        np.testing.assert_allclose(outputs, wanted, atol=tolerance)
        assert not refused.any()
    source = (tmp_path / "loop.c").read_text()
    assert "#include" not in source and source.count("+=") < 40 and len(source) < 25_000


@needs_gcc
def test_a_bad_measurement_is_refused_and_leaves_no_trace(tmp_path):
    js.save(tmp_path / "pi.c", PI, limits=(-9, 9), dtype="float")
    refused, outputs = run_in_c(tmp_path / "pi.c", "pi", np.float32, [0], [1, np.nan, np.inf, 1])
    assert refused.ravel().tolist() == [0, 1, 1, 0] and outputs.ravel() == pytest.approx([0, 0, 0, -0.2], abs=1e-6)


@needs_gcc
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("valid", [None, (-10, 10)])
def test_python_and_c_skip_the_same_readings(dtype, valid, tmp_path):
    deployed = js.deploy(PI, (0, 100), bias=40, valid=valid)
    inputs = np.array([np.nan, 1, 2, 9.9e37, -np.inf, 1, np.nan, -3e38, 11, 0.5, 0.25])
    good = np.abs(inputs) <= (10 if valid else 11)
    js.save(tmp_path / "pi.c", deployed, dtype=dtype)
    refused, outputs = run_in_c(tmp_path / "pi.c", "pi", dtype, [55], np.r_[0, inputs])
    assert refused.ravel()[1:].tolist() == (~good).tolist() == [not deployed.accepts(each) for each in inputs]
    unspoiled = 55 + np.r_[0, np.ravel(PI.simulate(inputs[good]))][np.cumsum(good)]
    state, stepped = deployed.start(55), []
    for each in inputs:
        state, u = deployed.step(state, each)
        stepped.append(u)
    for found in (outputs[1:], stepped, deployed.simulate(inputs, deployed.start(55))):
        np.testing.assert_allclose(np.ravel(found), unspoiled, rtol=1e-6)


@needs_gcc
def test_an_overflow_is_never_stored(tmp_path):
    js.save(tmp_path / "big.c", js.StateSpace(1.0, 1e20, 1e-20, 1.0), limits=(-9, 9), dtype="float")
    refused, outputs = run_in_c(tmp_path / "big.c", "big", np.float32, [0], [0, 1, 1e25, 1])
    assert refused.ravel().tolist() == [0, 0, 1, 0] and outputs.ravel() == pytest.approx([0, 1, 1, 2], abs=1e-5)


@needs_gcc
@pytest.mark.parametrize("mixing", [np.eye(2), [[1, 0.7], [-0.4, 1]]], ids=["modal", "mixed"])
def test_a_float_integrator_does_not_stall_on_a_slow_loop(mixing, tmp_path):
    A, B, C, back = np.diag([1, 1 - 1e-4]), np.array([-1e-5, 1e-4]), np.array([1.0, -1]), np.linalg.inv(mixing)
    js.save(tmp_path / "slow.c", js.StateSpace(mixing @ A @ back, mixing @ B, C @ back, -1.0), dtype="float")
    outputs = run_in_c(tmp_path / "slow.c", "slow", np.float32, [55], np.full(10**6, 0.01))[1]
    np.testing.assert_allclose(outputs.ravel() - 55, -1e-7 * np.arange(10**6), atol=1e-4 if mixing[0][1] == 0 else 5e-3)


@pytest.mark.skipif(shutil.which("g++") is None, reason="there is no C++ compiler")
def test_a_cpp_program_links_with_the_c_object(tmp_path):
    js.save(tmp_path / "pi.c", PI)
    (tmp_path / "main.cpp").write_text(
        '#define PI_DECLARATIONS_ONLY\n#include "pi.c"\nint main() { pi_state state; return pi_init(&state, 0, 0); }\n'
    )
    for command in ("gcc -c pi.c", "g++ main.cpp pi.o -o run", "./run", "g++ -Wall -Werror -x c++ -fsyntax-only pi.c"):
        assert subprocess.run(command.split(), cwd=tmp_path).returncode == 0


def test_every_file_carries_the_measured_disturbances(tmp_path):
    for suffix in (".npz", ".mat", ".c"):
        js.save(tmp_path / f"ff{suffix}", FEEDFORWARD)
    for stored in (np.load(tmp_path / "ff.npz"), scipy.io.loadmat(tmp_path / "ff.mat", squeeze_me=True)):
        assert (stored["measured_names"], stored["measured_point"], stored["operating_u"]) == ("wind", 0.5, 40)
    assert js.load(tmp_path / "ff.npz").input_names == ("e", "wind")
    assert "The last input is a measured disturbance" in (tmp_path / "ff.c").read_text().replace("\n * ", " ")


@needs_gcc
@pytest.mark.parametrize(
    "name", ["*/ broken /*", "a\nb\r#error", "*??/\n/ x", "end\\", "T (°C) \u202e水\x00", "＊／ broken", "${name} %s"]
)
def test_names_stay_inert(name, tmp_path):
    path = tmp_path / "2 é-loop.c"
    js.save(path, js.StateSpace(PI.A, PI.B, PI.C, PI.D, input_names=[name], output_names=[name]))
    js.save(tmp_path / "plain" / path.name, PI)
    source, plain = (each.read_bytes().decode("ascii") for each in (path, tmp_path / "plain" / path.name))
    assert source.split("*/", 1)[1] == plain.split("*/", 1)[1] and source.count("\n") == plain.count("\n")
    assert run_in_c(path, "controller_2_e_loop", np.float64, [3], [1.0])[1] == pytest.approx(3)


def test_every_file_states_the_sign_convention(tmp_path):
    for suffix in (".npz", ".mat", ".c"):
        js.save(tmp_path / f"pi{suffix}", PI)
    for text in (
        str(np.load(tmp_path / "pi.npz")["convention"]),
        scipy.io.loadmat(tmp_path / "pi.mat")["convention"].item(),
        (tmp_path / "pi.c").read_text().replace("\n * ", " "),
    ):
        assert "e = output - setpoint" in text and "u = gain @ x" in text


def test_what_a_file_cannot_hold_is_refused(tmp_path):
    for name, system, options, words in (
        ("a.npz", PI, {"limits": (0, 1)}, "Only a .c file"),
        ("a.mat", js.deploy(PI), {}, "Only a .c file"),
        ("a.c", js.deploy(PI), {"limits": (0, 1)}, "already deployed"),
        ("a.c", PI, {"dtype": "int"}, '"float" or "double"'),
        ("a.c", js.StateSpace(1.0, 1.0, 1.0, 1e60), {"dtype": "float"}, "cannot hold"),
    ):
        with pytest.raises(js.InputError, match=words):
            js.save(tmp_path / name, system, **options)
    assert not list(tmp_path.iterdir())
