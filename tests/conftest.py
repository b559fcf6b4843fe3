import os
import tempfile
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from lecao.adapters.zeromq.network import Endpoints
from lecao.hil.services.processes import Crew


@pytest.fixture(scope="session", autouse=True)
def private_folders_and_endpoints(tmp_path_factory, worker_id):
    """No test touches the user's cache, a real mirror's state, or a loop that runs on the default ports.

    The workers share one cache, and the many processes that they start need not compile the sources again.
    """
    own = tmp_path_factory.getbasetemp()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory(prefix="lecao-") as folder, threadpool_limits(1):
        cache = (own if worker_id == "master" else own.parent) / "cache"
        os.environ.update(LECAO_CACHE=str(cache), LECAO_STATE=f"{folder}/state", OPENBLAS_NUM_THREADS="1")
        os.environ.update({f"LECAO_{name.upper()}": at for name, at in vars(Endpoints.private(Path(folder))).items()})
        yield


@pytest.fixture
def crew():
    with Crew() as processes:
        yield processes
