import pytest


@pytest.fixture(params=["sqlite"])
def store_url(tmp_path):
    """An empty place for a store, in each kind of database."""
    return f"sqlite:///{tmp_path}/kalmq.db"
