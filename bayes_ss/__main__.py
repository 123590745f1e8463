"""Run the command as ``python -m bayes_ss``."""

from bayes_ss.cli import main

if __name__ == "__main__":
    main()
