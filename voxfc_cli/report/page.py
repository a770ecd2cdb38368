"""Assemble the report's page, which holds everything that it shows in one HTML file."""

from collections.abc import Callable

from jinja2 import Environment, PackageLoader, StrictUndefined

from voxfc_cli.errors import counted
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.report import conclusions, exclusions, findings, sections
from voxfc_cli.report.content import RunContent
from voxfc_cli.report.gallery import MOST_TERMS_DRAWN, Picture, draw_results, draw_run
from voxfc_cli.report.methods import methods_paragraph
from voxfc_cli.report.pair_table import pair_table
from voxfc_cli.report.style import style
from voxfc_cli.run.older_releases import has_checks

MOST_LEFT_OUT_ROWS = 500
# The table of all pairs gets the bytes that the rest of the page leaves. Its names come on top.
PAGE_BYTES = 3_850_000


def render_page(
    content: RunContent, ready: Callable[[], dict[str, Picture] | None]
) -> dict[str, bytes]:
    """Return the content of each figure and then of the page, by its path in the results folder.

    Args:
        content: The results and the run around them.
        ready: Waits for the pictures of `draw_results` if another process is drawing them. If it
            returns None, they are drawn here.
    """
    with style():
        pictures = draw_run(content) | (ready() or draw_results(content))
    files: dict[str, bytes] = {}
    for name, picture in pictures.items():
        files |= {f"figures/{name}.png": picture.png, f"figures/{name}.svg": picture.svg}
    environment = Environment(
        loader=PackageLoader("voxfc_cli.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        counted=counted,
        has_checks=has_checks,
        conclusions=conclusions,
        exclusions=exclusions,
        findings=findings,
        sections=sections,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    paragraph, references = methods_paragraph(content)
    body = environment.get_template("sections.html").render(
        content=content,
        record=content.record,
        answers={term: sections.answers(content, term) for term in content.terms},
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
    page = whole.render(content=content, record=content.record, body=body, table=table)
    return files | {"report.html": page.encode()}
