"""The figure that the plots make for themselves."""

from __future__ import annotations

import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from fhbayes.report.fonts import without_glyph_warnings


class PrintFigure(Figure):
    """A figure whose PDF and PostScript files embed TrueType fonts, as journals refuse Type 3.

    A notebook shows it even if it was made outside pyplot, so that many can be open.
    """

    def draw(self, renderer: Any) -> None:
        with without_glyph_warnings():
            super().draw(renderer)

    @without_glyph_warnings()
    def savefig(self, fname: Any, **options: Any) -> None:
        # PdfPages embeds its fonts when it closes, so each page must follow the global setting.
        if hasattr(fname, "get_pagecount"):
            return super().savefig(fname, **options)
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            return super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()
