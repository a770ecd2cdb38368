"""Putting the page together. Everything it shows is inside the one file."""

from collections.abc import Callable

from jinja2 import Environment, PackageLoader, StrictUndefined

from voxfc_cli.errors import counted
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.report import sections as tables
from voxfc_cli.report import sections as trust
from voxfc_cli.report import sections as where
from voxfc_cli.report.content import RunContent
from voxfc_cli.report.gallery import MOST_TERMS_DRAWN, Picture, of_results, of_run
from voxfc_cli.report.methods import methods_paragraph
from voxfc_cli.report.pair_table import pair_table
from voxfc_cli.report.sections import answers
from voxfc_cli.report.style import style
from voxfc_cli.run.older_releases import has_checks

MOST_LEFT_OUT_ROWS = 500
# The table of all pairs takes what the rest of the page leaves of this, less some for its names.
PAGE_BYTES = 3_850_000


def render_page(
    content: RunContent, ready: Callable[[], dict[str, Picture] | None]
) -> dict[str, bytes]:
    """Return the figures and then the page, by their names in the results folder.

    `ready` waits for the pictures `of_results`, if they are being drawn elsewhere.
    """
    with style():
        pictures = of_run(content) | (ready() or of_results(content))
    files = {
        f"figures/{name}.{kind}": data
        for name, picture in pictures.items()
        for kind, data in (("png", picture.png), ("svg", picture.svg))
    }
    environment = Environment(
        loader=PackageLoader("voxfc_cli.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        counted=counted, has_checks=has_checks, tables=tables, trust=trust, where=where
    )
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
    page = whole.render(name=content.name, record=content.record, body=body, table=table)
    return files | {"report.html": page.encode()}
