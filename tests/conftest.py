import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

from ccray._backends.actors.session import ray_session

# Ray's workers usually yield to other processes, and the tests that run beside them would then starve them.
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112
settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def official():
    """The folder with the organisers' data and golden values, which the project does not ship."""
    folder = Path(os.environ.get("CCRAY_BENCHMARK_DATA", Path(__file__).parents[2] / "shared" / "benchmarks"))
    if not folder.is_dir():
        pytest.skip("the organisers' data is absent; set CCRAY_BENCHMARK_DATA to its folder")
    return folder


@pytest.fixture(scope="module")
def ray_running():
    """One real Ray for a module, which ccray then finds as the caller's own."""
    with ray_session(None):
        yield


def pytest_collection_modifyitems(items):
    """The longest files go first, so that parallel processes finish together."""
    longest = ["test_ray.py", "test_cluster.py"]
    items.sort(key=lambda item: item.path.name not in longest)
    gc.freeze()  # all that has been imported stays, and each full collection would search it again
