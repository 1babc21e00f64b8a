"""The backends that need no tuning."""

from distlearn.backends._admm import ADMM
from distlearn.backends._nrc import NRC
from distlearn.backends._quasi_newton import GDC, JC

__all__ = ["ADMM", "GDC", "JC", "NRC"]
