import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_ss as ss

KERNEL = (
    "from bayes_ss.kernels.compile.jit import compiled\n"
    "{}\n@compiled\ndef value():\n    return {}\n"
)
CALLER = KERNEL.format("from bayes_ss.kernels.sites.inner import value as inner", "inner()")
CALL = """
from bayes_ss.kernels.outer import value as within
from bayes_ss.monitoring.outer import value as beyond
print(within(), beyond(), "loaded" if within.stats.cache_hits else "compiled")
"""
USE_EVERY_CACHE = """
import bayes_ss.graph.ops.scalar_kalman, matplotlib.pyplot, pytensor, pytensor.tensor as pt
x = pt.dscalar()
print(pytensor.function([x], x + 1, mode="NUMBA")(1))
"""


def copy_package(folder):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(ss.__file__).parent, folder / "bayes_ss", ignore=ignore)


@pytest.fixture
def package(tmp_path):
    """A copy to edit, with kernels that are quick to compile."""
    package = copy_package(tmp_path)
    (package / "kernels/sites/inner.py").write_text(KERNEL.format("", 1))
    for folder in ("kernels", "monitoring"):
        (package / folder / "outer.py").write_text(CALLER)
    return package


@pytest.fixture
def read_only(package, tmp_path):
    """An environment with files where the folders should be, which stops even root."""
    for folder in package.rglob("__init__.py"):
        (folder.parent / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    (temporary := tmp_path / "a, b").mkdir()
    own = ("XDG_", "MPL", "NUMBA_", "PYTENSOR")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(own)}
    return kept | {"HOME": str(home), "TMPDIR": str(temporary)}


def python(*arguments, cwd=None, env=None):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    # Matplotlib says so only if it is slow.
    assert [line for line in done.stderr.splitlines() if "the font cache" not in line] == []
    return done.stdout.split()


@pytest.mark.slow
def test_a_change_in_any_kernel_reaches_its_callers_and_unused_files_go(package, tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert python("-c", CALL, cwd=tmp_path, env=env) == ["1", "1", "compiled"]
    assert python("-c", CALL, cwd=tmp_path, env=env) == ["1", "1", "loaded"]
    (old,) = (tmp_path / "cache/bayes-ss").iterdir()
    (package / "kernels/sites/inner.py").write_text(KERNEL.format("\n\n", 2))
    assert python("-c", CALL, cwd=tmp_path, env=env) == ["2", "2", "compiled"]
    assert old.exists()  # another installation may be using it
    os.utime(old, (0, 0))
    assert python("-c", CALL, cwd=tmp_path, env=env) == ["2", "2", "loaded"]
    assert not old.exists()


def test_every_op_that_is_cached_carries_a_digest_of_its_source():
    from pytensor.link.numba.dispatch.basic import numba_funcify

    from bayes_ss import graph

    for module in pkgutil.walk_packages(graph.__path__, "bayes_ss.graph."):
        importlib.import_module(module.name)
    ours = [op for op in numba_funcify.registry if op.__module__.startswith("bayes_ss")]
    assert ours
    assert [op for op in ours if "version" not in op.__props__] == []
    from bayes_ss._sources import kernels_digest

    for op in ours:
        assert op.version == kernels_digest(sys.modules[op.__module__].__file__) != kernels_digest()


@pytest.mark.slow
def test_kernels_are_cached_with_no_writable_package_or_home(read_only, tmp_path):
    assert python("-m", "bayes_ss", "--version", cwd=tmp_path, env=read_only)[0] == "bayes-ss"
    for source in ("compiled", "loaded"):
        assert python("-c", CALL, cwd=tmp_path, env=read_only) == ["1", "1", source]


@pytest.mark.slow
def test_pymc_and_plots_load_with_no_writable_package_or_home(read_only, tmp_path):
    assert python("-c", USE_EVERY_CACHE, cwd=tmp_path, env=read_only) == ["2.0"]


def test_a_spare_cache_that_others_can_write_to_is_not_used(read_only, tmp_path):
    (shared := Path(read_only["TMPDIR"], f"bayes-ss-{os.getuid()}")).mkdir()
    shared.chmod(0o777)
    assert python("-c", CALL, cwd=tmp_path, env=read_only) == ["1", "1", "compiled"]
    assert list(shared.parent.rglob("*")) == [shared]


@pytest.mark.slow
def test_a_first_import_of_arviz_is_quiet(tmp_path):
    """It gives its notice once a day, so the cache that remembers that has to be new."""
    import matplotlib.font_manager  # builds the font cache, which has a notice of its own

    model = tmp_path / "mine.py"
    model.write_text("import pymc")
    env = os.environ | {"MPLCONFIGDIR": matplotlib.get_cachedir()}
    env["XDG_CACHE_HOME"] = str(tmp_path / "library")
    assert python("-c", "import bayes_ss; bayes_ss.to_pymc", env=env) == []
    env["XDG_CACHE_HOME"] = str(tmp_path / "command")
    words = [sys.executable, "-m", "bayes_ss", "fit", "example:redstart", "--model", model]
    assert subprocess.run(words, env=env, capture_output=True, text=True).stderr.startswith("Error")
    assert not list(tmp_path.rglob("fontlist*"))
