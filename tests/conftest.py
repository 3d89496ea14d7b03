import gc
import os
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Workers that spin would starve each other.
# Workers, their children and both halves of the tests compile many of the same programs.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# Compilation is most of the tests' time, and these halve it. `make test-optimised` leaves them out.
if not (os.environ.get("AS_A_USER") or os.environ.get("OPTIMISED")):
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    if version("jaxlib").startswith("0.10."):
        os.environ.setdefault(
            "XLA_FLAGS",
            "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1",
        )

import hypothesis
import jax
import pytest

from sslhs_jax._workarounds.compiling import free_memory_maps
from sslhs_jax._workarounds.host import host_arithmetic

if not os.environ.get("AS_A_USER"):  # `make test-defaults` leaves JAX as it is.
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_traceback_in_locations_limit", 0)  # It is slow to note for each step.
gc.set_threshold(100_000, 20, 100)  # Tracing makes millions of objects, which are slow to collect.

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=20
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def on_the_host():
    """The setting in which the library calls its learners."""
    with host_arithmetic():
        yield


@pytest.fixture
def compilations():
    """A list that gains an item whenever XLA compiles."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def _free_compiled_code():
    """Every compiled program holds memory maps, of which a process may have only so many."""
    yield
    free_memory_maps()


def pytest_unconfigure():
    gc.freeze()  # Python would otherwise spend ten seconds collecting traces as it exits.
