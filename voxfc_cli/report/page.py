"""Putting the page together. Everything it shows is inside the one file."""

from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from voxfc_cli.errors import counted
from voxfc_cli.files import write_text
from voxfc_cli.model.methods import METHODS
from voxfc_cli.report import tables, trust, where
from voxfc_cli.report.answers import answers
from voxfc_cli.report.content import Content
from voxfc_cli.report.gallery import MOST_TERMS_DRAWN, draw_all
from voxfc_cli.report.methods import methods_paragraph
from voxfc_cli.report.pair_table import pair_table

MOST_LEFT_OUT_ROWS = 500
# The table of all pairs takes what the rest of the page leaves of this, less some for its names.
PAGE_BYTES = 3_850_000


def write_page(content: Content, page: Path, figures: Path) -> list[Path]:
    """Write the figures and the page, and return every file written."""
    pictures = draw_all(content)
    files = [path for picture in pictures.values() for path in picture.write(figures)]
    environment = Environment(
        loader=PackageLoader("voxfc_cli.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(counted=counted, tables=tables, trust=trust, where=where)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    paragraph, references = methods_paragraph(content)
    body = environment.get_template("sections.html").render(
        content=content,
        record=content.record,
        answers={term: answers(content, term) for term in content.terms},
        meanings={method: METHODS[method].meaning for method in content.methods},
        pictures=pictures,
        drawn=content.terms[:MOST_TERMS_DRAWN],
        n_unestimated=content.record.n_pairs - len(next(iter(content.drawn.values()))),
        most_left_out=MOST_LEFT_OUT_ROWS,
        paragraph=paragraph,
        references=references,
    )
    table = pair_table(content, PAGE_BYTES - len(body.encode()))
    whole = environment.get_template("report.html")
    write_text(page, whole.render(name=content.name, record=content.record, body=body, table=table))
    return [*files, page]
