"""The command: arguments in, one library call, print."""

import gc


def main() -> None:
    """Run the command."""
    # Collecting among freshly imported modules, and again at exit, is a fifth of a short run.
    gc.disable()
    from bayes_ss.cli.app import run

    gc.freeze()
    gc.enable()
    try:
        run()
    finally:
        gc.freeze()
