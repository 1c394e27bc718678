"""Simulated panels, and the data of the paper's application."""

from ifepanel.datasets._rd import load_rd
from ifepanel.datasets._simulate import simulate

__all__ = ["load_rd", "simulate"]
