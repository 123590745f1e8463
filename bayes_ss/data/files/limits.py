"""How much a file may hold. See docs/limits.md."""

from bayes_ss._errors import DataError

LIMITS = {
    "bytes": 200_000_000,
    "bytes once unpacked": 200_000_000,
    "rows": 2_000_000,
    "cells": 30_000_000,
}


def check_limit(what: str, amount: int) -> None:
    """Refuse a file that is past a limit."""
    if amount > LIMITS[what]:
        raise DataError(
            f"The file is past the limit of {LIMITS[what]:,} {what}. Split it, or read it with "
            "pandas and pass the DataFrame."
        )
