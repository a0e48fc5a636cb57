"""From a fit to figures that can be published: benchmarking, diagnostics and the table."""

from fhbayes.comparison.formulas import compare_formulas
from fhbayes.publishing.benchmarking import BenchmarkedFit, benchmark
from fhbayes.publishing.diagnostics import Diagnostics, diagnose
from fhbayes.publishing.table import PublicationTable, publication_table
from fhbayes.publishing.unit_diagnostics import UnitDiagnostics, diagnose_units

__all__ = [
    "BenchmarkedFit",
    "Diagnostics",
    "PublicationTable",
    "UnitDiagnostics",
    "benchmark",
    "compare_formulas",
    "diagnose",
    "diagnose_units",
    "publication_table",
]
