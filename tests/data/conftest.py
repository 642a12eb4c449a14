import pytest

from support.records import reader


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)
