"""The one learned map from a posterior to a near Gaussian: see "Hubs and units" in docs/default.md."""

from .map import Transport as Transport
