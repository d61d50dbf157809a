"""User input in, checked observations out. Private."""

from mdjax.data.formulas.encoding import Encoding
from mdjax.data.frames import read
from mdjax.data.new_rows import read_new
from mdjax.data.observations import Observations, atom_rows
from mdjax.data.subjects import observe
from mdjax.data.ties import for_fitting, merge_ties

__all__ = [
    "Encoding",
    "Observations",
    "atom_rows",
    "for_fitting",
    "merge_ties",
    "observe",
    "read",
    "read_new",
]
