"""Dispatch of batteries and PV on unbalanced three-phase feeders."""

__version__ = "0.1.0"
