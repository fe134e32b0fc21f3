"""From the text of a formula and a data frame to checked arrays, and the replay on new data."""

from bbeformula.formula.design import Design, Need, Rows
from bbeformula.formula.expression import caller_scope
from bbeformula.formula.frames import as_frame, column_names
from bbeformula.formula.groups import GroupTerm
from bbeformula.formula.learning import learn_design
from bbeformula.formula.linear import LinearTerm
from bbeformula.formula.parser import parse_formula
from bbeformula.formula.smooths import SmoothTerm
from bbeformula.formula.terms import Terms
from bbeformula.formula.training import Training, read_training
from bbeformula.formula.variables import Axis, Numeric

__all__ = [
    "Axis",
    "Design",
    "GroupTerm",
    "LinearTerm",
    "Need",
    "Numeric",
    "Rows",
    "SmoothTerm",
    "Terms",
    "Training",
    "as_frame",
    "caller_scope",
    "column_names",
    "learn_design",
    "parse_formula",
    "read_training",
]
