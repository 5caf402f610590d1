import pytest

from tests.training.cohorts import write_cohort


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """The manifest of 30 simulated patients with 12 leads."""
    return write_cohort(tmp_path_factory.mktemp("cohort"), range(30))
