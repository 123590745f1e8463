"""The series that ship with the package, and whom to credit for them."""

from pathlib import Path

import pandas as pd

from bayes_ss._errors import check_choice

_BOBCAT_SETS = {
    "california": 208,
    "florida": 211,
    "idaho": 212,
    "maine": 216,
    "michigan": 218,
    "wisconsin": 239,
}
_EXAMPLES = {
    **{
        f"bobcat_{state}": (
            f"Bobcat fur harvests, {state.title()}",
            f"Global Population Dynamics Database, set {number} (NERC Centre for Population "
            "Biology 2010), as printed by Dennis and Ponciano (2014)",
        )
        for state, number in _BOBCAT_SETS.items()
    },
    "elk_grand_teton": ("Elk, Grand Teton National Park", "Boyce (1989)"),
    "grasshopper_montana": ("Rangeland grasshopper density, Montana", "Kemp and Dennis (1993)"),
    "redstart": (
        "American Redstart counts, 1966 to 1995",
        "North American Breeding Bird Survey (Dennis et al. 2006)",
    ),
    "replicated_example": (
        "Simulated, with two samples at each time",
        "Dennis, Ponciano and Taper (2010)",
    ),
    "spatial_small": ("Six sites in two strata, for the spatial model", "Simulated"),
}
_COLLECTIONS = {
    "colonies": ("Nests at five colonies, for the model joint", "Simulated"),
    "indices": ("Three indices of one population, with known errors", "Simulated"),
    "predator_prey": ("A predator and its prey, for interactions", "Simulated"),
    "scheme": ("Four species at the 40 sites of a scheme, for an index", "Simulated"),
}
SPATIAL_EXAMPLE = "example:spatial_small"


def examples(collections: bool = False) -> pd.DataFrame:
    """List the example series.

    Parameters
    ----------
    collections : bool
        Whether to list the tables of several series instead, which are read with `series`.

    Returns
    -------
    pandas.DataFrame
        A row for each name, with its `description` and `credit`.

    Examples
    --------
    >>> ss.examples(collections=True).index.tolist()
    ['colonies', 'indices', 'predator_prey', 'scheme']
    """
    table = pd.DataFrame.from_dict(
        _COLLECTIONS if collections else _EXAMPLES,
        orient="index",
        columns=["description", "credit"],
    )
    return table.rename_axis("name")


def example_path(name: str) -> Path:
    """Return the file of an example."""
    check_choice("example", name, _EXAMPLES | _COLLECTIONS)
    return Path(__file__).parent / "examples" / f"{name}.csv"
