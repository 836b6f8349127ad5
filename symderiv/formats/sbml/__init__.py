"""SBML levels 2 and 3 in, level 3 out."""

from symderiv.formats.sbml.reader import read_sbml
from symderiv.formats.sbml.writer import write_sbml

__all__ = ["read_sbml", "write_sbml"]
