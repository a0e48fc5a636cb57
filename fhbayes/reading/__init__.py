"""The one reader behind `AreaData`, `UnitData` and the commands."""

from fhbayes.reading.selection import Missing, Where
from fhbayes.reading.sources import Source, read_table
from fhbayes.reading.table import Table

__all__ = ["Missing", "Source", "Table", "Where", "read_table"]
