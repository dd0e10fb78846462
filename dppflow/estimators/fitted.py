"""Where pickles of release 0.1.0 look for the fitted record."""

from dppflow.model.fitted import Fitted, Significance

__all__ = ["Fitted", "Significance"]
