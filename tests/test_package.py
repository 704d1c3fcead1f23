import jaxsylv as js
from truth import output_of, run_python


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    code = """
        import sys
        import jaxsylv.cli
        assert "jax" not in sys.modules, "help would be slow"
        import jax, os
        before = dict(jax.config.values), dict(os.environ)
        import jaxsylv as js
        for name in js.__all__:
            getattr(js, name)
        assert all(jax.config.values[name] == value for name, value in before[0].items())
        assert before[1] == dict(os.environ)
        print(sorted({"cvxpy", "matplotlib", "pandas"} & set(sys.modules)))
    """
    assert output_of(run_python(code)).strip() == "[]"


def test_32_bit_mode_refuses_float64_and_works_in_float32():
    code = """
        import numpy as np, scipy.signal, jaxsylv as js
        u = np.random.default_rng(0).standard_normal(400)
        y = scipy.signal.lfilter([0, 1], [1, -1.2, 0.6], u)
        for value in (u, list(u)):
            try:
                js.Record(value, y.astype("f"))
            except js.InputError as error:
                assert 'jax.config.update("jax_enable_x64", True)' in str(error)
            else:
                raise AssertionError
        record, z = js.Record(u.astype("f"), y.astype("f")), np.exp(0.5j)
        found = js.moments(record, [z])
        assert found.values.dtype == np.complex64 and found.lag == 2
        print(abs(found.values.item() * (z * z - 1.2 * z + 0.6) / z - 1))
        print(np.abs(np.abs(js.reduce(record, order=2).model.poles()) - 0.6**0.5).max())
        x = np.column_stack([y[1:], y[:-1]]).astype("f")
        gain = js.stabilise(js.Record(u[1:].astype("f"), x=x), decay=0.5).gain
        assert gain.dtype == np.float32
        assert np.abs(np.roots([1, -1.2 - gain[0, 0], 0.6 - gain[0, 1]])).max() < 0.5
        assert js.noise_study(record, [z], noise=js.Noise(y=0.1), trials=9, key=0, lag=4).samples.dtype == np.complex64
    """
    assert max(map(float, output_of(run_python(code)).split())) < 1e-4


def test_every_status_has_a_message_and_every_export_a_docstring():
    assert all(status.message.endswith(".") for status in js.Status)
    assert all(getattr(js, name).__doc__ for name in js.__all__)
