"""Modules that have moved since a release. Users' programs import them, and their pickles name them."""

import importlib
import sys
from types import ModuleType

from .draws import Draws

# The old module, and the modules that now hold its names. A parent comes before its children.
MOVED = {
    "pyro": ["adapters", "samplers"],
    "pyro.langevin": ["samplers.langevin"],
    "pyro.proposal": ["samplers.proposal"],
    "pyro.samplers": ["samplers.mala"],
    "pyro.warmup": ["samplers.warmup"],
    "quality": ["thinning"],
    "marginals": [],
    "marginals.distribution": ["quantiles.distribution"],
    "marginals.empirical": ["quantiles.empirical"],
    "evidence.transport": ["transport.map"],
    "refinement": ["sampling"],
    "refinement.run": ["sampling"],
    "report.devices": ["device_check"],
    "report.marginals": ["moments"],
}


def register() -> None:
    """Make each old module importable."""
    for old, homes in MOVED.items():
        alias = sys.modules[f"torchsecf.{old}"] = ModuleType(f"torchsecf.{old}")
        exports = vars(alias)["__all__"] = []
        for home in (vars(importlib.import_module(f"torchsecf.{name}")) for name in homes):
            vars(alias).update({name: value for name, value in home.items() if not name.startswith("__")})
            exports += home.get("__all__", [])
        parent, _, child = alias.__name__.rpartition(".")
        setattr(sys.modules[parent], child, alias)
    # torch.load's allow list compares module names, without importing them.
    Draws.__module__ = "torchsecf.draws"
