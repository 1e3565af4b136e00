import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import hypothesis  # noqa: E402
import pytest  # noqa: E402
import support  # noqa: E402

from recoverycycle import Finding  # noqa: E402

hypothesis.settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, max_examples=150
)
hypothesis.settings.register_profile("fuzz", deadline=None, database=None, max_examples=20_000)
hypothesis.settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(scope="session")
def table():
    return support.small_table()


@pytest.fixture(scope="session")
def loans(table):
    return support.read(table)


@pytest.fixture(scope="session")
def dynamic(loans):
    return support.fit(loans)


@pytest.fixture(scope="session")
def static(loans):
    return support.fit(loans, regimes=1)


@pytest.fixture(autouse=True)
def made_findings(request, monkeypatch):
    """A test marked `finds` must lead to a finding with each of those codes."""
    made, begin = set(), Finding.__post_init__
    monkeypatch.setattr(Finding, "__post_init__", lambda one: made.add(one.code) or begin(one))
    yield made
    for marker in request.node.iter_markers("finds"):
        assert set(marker.args) <= made
