"""What MkDocs needs for a manual that works from disk: notebooks, mathematics and a search."""

from __future__ import annotations

import re
from html import escape
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import nbformat
from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.inlinepatterns import InlineProcessor
from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"


class _Formula(InlineProcessor):
    """LaTeX between dollar signs becomes MathML, which a browser typesets by itself."""

    def handleMatch(self, match: re.Match[str], _: str) -> tuple[str, int, int]:
        html = convert(match[2], display="block" if match[1] == "$$" else "inline")
        if unknown := re.findall(r"\\[a-zA-Z]+", html):
            raise ValueError(f"The formula {match[0]} has the unknown command {unknown[0]}.")
        return self.md.htmlStash.store(html.replace(">~<", ">∼<")), *match.span()


class _Subscript(InlineProcessor):
    """In running text, a symbol such as D_i gets its subscript."""

    def handleMatch(self, match: re.Match[str], _: str) -> tuple[Element, int, int]:
        SubElement(span := Element("span"), "sub").text = match[2]
        span.text = match[1]
        return span, *match.span()


class _Mathematics(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        # After code spans, and before backslash escapes.
        md.inlinePatterns.register(_Formula(r"(?<![\\$])(\$\$?)(?=\S)([^$]+?)\1", md), "math", 185)
        symbol = r"(?<![A-Za-z_]{2})([^\W_][\u0300-\u036f]?)_([a-zα]{1,3}|[0-9A-Z])(?![a-z_])"
        md.inlinePatterns.register(_Subscript(symbol, md), "subscript", 75)


def on_config(config: Any) -> None:
    config.markdown_extensions.append(_Mathematics())


def on_files(files: Files, config: Any) -> None:
    """Give each notebook a page, made from its stored outputs, and a copy to download."""
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        page = f"notebooks/{path.stem}.md"
        files.append(File.generated(config, page, content=_page(path)))
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))


def on_post_build(config: Any) -> None:
    """Write the index as a script, since a page on disk may not fetch a file."""
    index = Path(config.site_dir, "search", "search_index.json")
    script = f"searchManual({index.read_text(encoding='utf-8')});"
    index.with_name("index.js").write_text(script, encoding="utf-8")
    index.unlink()


def _page(path: Path) -> str:
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
        else:
            parts += [f"```python\n{cell.source}\n```", *map(_output, cell.outputs)]
    title, rest = "\n\n".join(parts).split("\n", 1)
    title = title.replace("# ", f"# {path.stem.split('-')[0]}. ", 1)
    return f"{title}\n\n[Download this notebook]({path.name}) to run it.\n{rest}"


def _output(output: Any) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        source = "data:image/png;base64," + "".join(data["image/png"].split())
        html = f'<img src="{source}" alt="The figure that the code above draws">'
    else:
        html = (
            data.get("text/html")
            or f"<pre>{escape(output.get('text') or data['text/plain'])}</pre>"
        )
    return f'<div class="output">\n{html}\n</div>'
