"""The command: arguments in, one library call, print."""

import gc
import io
import sys
import warnings

from bayes_ss._caches import redirect_unwritable_caches
from bayes_ss._interrupts import interruptible

_INTERRUPTED = 130


def main() -> None:
    """Run the command."""
    # A model file imports PyMC itself, and ArviZ 0.23 then announces version 1.
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
    redirect_unwritable_caches()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the encoding
    try:
        with interruptible():
            _import_and_run()
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)


def _import_and_run() -> None:
    # Collecting among freshly imported modules, and again at exit, is a fifth of a short run.
    gc.disable()
    from bayes_ss.cli.app import run

    gc.freeze()
    gc.set_threshold(100_000)  # compiling makes millions of small objects, and keeps most
    gc.enable()
    try:
        run()
    finally:
        gc.freeze()
