"""User input in, checked observations out. Private."""

from mdjax.data.arguments import MAX_ROWS
from mdjax.data.formulas.design import check_design
from mdjax.data.formulas.encoding import Encoding
from mdjax.data.frames import read
from mdjax.data.observations import Observations, atom_rows, observe
from mdjax.data.ties import merge_ties

__all__ = [
    "MAX_ROWS",
    "Encoding",
    "Observations",
    "atom_rows",
    "check_design",
    "merge_ties",
    "observe",
    "read",
]
