"""Tables, sentences, plots and JSON."""

import lazy_loader

# Importing these registers how each kind of result prints.
from bayes_ss.output import (  # noqa: F401
    change_summary,
    design_summaries,
    diagnosis_summary,
    finding_summaries,
    fit_summary,
    index_summary,
    outlook_summaries,
    series_summaries,
    trend_summary,
)

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, ["plot"])
