import numpy as np

from jaxsylv.core import _compile


def test_a_quick_option_that_the_compiler_has_dropped_does_not_take_the_others_with_it(monkeypatch):
    kept = {"xla_backend_optimization_level": 0}
    monkeypatch.setattr(_compile, "_QUICK", {"xla_option_that_is_gone": False} | kept)
    monkeypatch.setattr(_compile, "_probe_quick_options", _compile._probe_quick_options.__wrapped__)
    assert _compile._probe_quick_options() == kept
    assert _compile._favours_compile_time(np.ones(2)) and _compile.kernel(lambda x: x.sum())(np.ones(2)) == 2
