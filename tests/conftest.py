import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from symobs.cli.main import run

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_compile_cache(tmp_path_factory):
    """Leave the user's cache alone, and run the compiler only where it pays."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "SYMOBS_CACHE_DIR": str(tmp_path_factory.mktemp("cache") / "symobs"),
            "SYMOBS_COMPILE": "long",
        }.items():
            patch.setenv(name, os.environ.get(name, value))
        yield


@pytest.fixture(scope="session")
def shared():
    """Return a function that finds a file of ../shared, or skips the test."""

    def find(relative):
        path = Path(__file__).resolve().parents[2] / "shared" / relative
        if not path.exists():
            pytest.skip(f"needs ../shared/{relative}, which is not part of the repository")
        return path

    return find


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Return a function that runs a symobs command in this process."""

    def invoke(*arguments):
        status = run([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return invoke
