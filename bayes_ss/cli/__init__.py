"""The command: arguments in, one library call, print."""

import gc
import warnings


def main() -> None:
    """Run the command."""
    # A model file imports PyMC itself, and ArviZ 0.23 then announces version 1.
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
    # Collecting among freshly imported modules, and again at exit, is a fifth of a short run.
    gc.disable()
    from bayes_ss.cli.app import run

    gc.freeze()
    gc.enable()
    try:
        run()
    finally:
        gc.freeze()
