import pytest

from tests.support.needs import require
from tests.support.postgres import Postgres, find_postgres


@pytest.fixture(scope="session")
def postgres():
    require(find_postgres(), "PostgreSQL's server")
    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def store_url(request, tmp_path):
    """An empty place for a store, in each kind of database."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/kalmq.db"
    return request.getfixturevalue("postgres").new_database()
