import gc
import os
from importlib.metadata import version

# Two CPU devices, so that sharding is tested; and quick compilation, which is where the suite's time goes.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # An unknown flag would be fatal.
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pytest
from hypothesis import settings

from jaxsylv.noise import _engine

jax.config.update("jax_enable_x64", True)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Tracing makes millions of small objects, and with the default thresholds the collector keeps walking over them.
gc.set_threshold(100_000, 20, 100)
_all_devices = _engine._choose_devices


@pytest.fixture(autouse=True, scope="session")
def one_device():
    """Each device compiles a study for itself, so studies keep to one unless they name theirs or use `all_devices`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_engine, "_choose_devices", lambda: _all_devices()[:1])
        yield


@pytest.fixture
def all_devices(monkeypatch):
    monkeypatch.setattr(_engine, "_choose_devices", _all_devices)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
