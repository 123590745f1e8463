import os
import sys
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

import bayes_ss as ss
from bayes_ss._sources import kernels_digest
from bayes_ss.cli.app import run
from tests.compiling import compile_kernels

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Before a run of every folder, compile the kernels unless an earlier run has."""
    config = session.config
    is_worker = hasattr(config, "workerinput")
    if is_worker or config.args_source != pytest.Config.ArgsSource.TESTPATHS:
        return
    state = [kernels_digest(), sys.prefix]
    if config.cache.get("bayes-ss/compiled", None) != state:
        compile_kernels()
        config.cache.set("bayes-ss/compiled", state)


@pytest.fixture(scope="session")
def redstart():
    return ss.example("redstart")


@pytest.fixture(scope="session")
def replicated():
    return ss.example("replicated_example")


@pytest.fixture(scope="session")
def field():
    if "BAYES_SS_FIELD_DATA" not in os.environ:
        pytest.skip("BAYES_SS_FIELD_DATA does not name a folder of field data")
    return Path(os.environ["BAYES_SS_FIELD_DATA"])


@pytest.fixture
def command(capsys):
    """Run the command in this process, and return its status, output and errors."""

    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            run([str(argument) for argument in arguments])
        return ended.value.code, *capsys.readouterr()

    return call
