"""pp_mer on a machine that is shared, locked down, or interrupted."""

import os
import signal
import subprocess
import sys
import tempfile
import threading

import joblib
import numba
import pytest
import typer

from pp_mer.cli.messages import messages
from pp_mer.common import startup
from pp_mer.common.parallel import fan_out, threaded, workers


def test_joblibs_own_cap_holds_unless_the_call_gives_one():
    with joblib.parallel_config(n_jobs=1):
        assert workers(None) == 1
        assert workers(3) == 3
        assert set(threaded(lambda _: threading.get_ident(), range(8))) == {threading.get_ident()}
    with joblib.parallel_config(backend="threading", n_jobs=5):
        assert workers(None) == 5


def test_a_backend_that_cannot_stream_its_results():
    class AllAtOnce(joblib.parallel.ThreadingBackend):
        supports_return_generator = False
        supports_retrieve_callback = False

    with joblib.parallel_config(backend=AllAtOnce(), n_jobs=2):
        assert dict(fan_out(pow, [(n, 2) for n in range(5)], None)) == {n: n * n for n in range(5)}


@pytest.fixture
def nowhere_to_cache(monkeypatch):
    """Only a temporary folder of pp_mer's own can be made."""
    make = os.makedirs

    def read_only(path, **options):
        if "pp_mer-numba-" not in str(path):
            raise PermissionError(13, "Read-only file system")
        make(path, **options)

    with monkeypatch.context() as patch:
        patch.setenv("NUMBA_CACHE_DIR", "")
        patch.setattr(os, "makedirs", read_only)
        yield patch
    numba.config.reload_config()


def test_compiled_code_goes_to_a_temporary_folder_if_nothing_else_is_writable(nowhere_to_cache, caplog):
    def double(x):
        return 2 * x

    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(double)
    startup.ensure_numba_cache()
    assert numba.njit(cache=True)(double)(21) == 42
    assert "NUMBA_CACHE_DIR" in caplog.text


def test_with_no_temporary_folder_either_the_message_names_the_setting(nowhere_to_cache, tmp_path):
    nowhere_to_cache.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(ImportError, match="NUMBA_CACHE_DIR"):
        startup.ensure_numba_cache()


def test_ctrl_c_while_the_libraries_load(tmp_path):
    # This stand-in is interrupted as it loads, and hides that as some libraries do.
    (tmp_path / "numba.py").write_text(
        "import signal\ntry:\n    signal.raise_signal(signal.SIGINT)\nexcept BaseException:\n    raise ImportError\n"
    )
    (tmp_path / "sitecustomize.py").write_text(
        "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"  # as in a terminal
    )
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    done = subprocess.run([sys.executable, "-m", "pp_mer", "check", "case33"], env=env, capture_output=True, text=True)
    assert done.returncode == 130
    assert done.stderr == "Interrupted. No results were written.\n"


def test_a_program_that_imports_pp_mer_keeps_its_ctrl_c():
    before = signal.getsignal(signal.SIGINT)
    startup.exit_on_interrupt()
    assert signal.getsignal(signal.SIGINT) is before


def test_ctrl_c_that_a_library_wraps_is_still_an_interrupt():
    with pytest.raises(typer.Exit) as ended, messages(verbose=False):
        raise ImportError("initialization failed") from KeyboardInterrupt()
    assert ended.value.exit_code == 130
