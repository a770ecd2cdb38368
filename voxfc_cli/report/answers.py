"""What each method found for a term, in a few sentences."""

from typing import Any

from voxfc_cli.errors import counted
from voxfc_cli.report.content import FDR, Content, interval, number


def _answer(content: Content, term: str, method: str) -> str:
    """What one method found for one term."""
    rows = content.series[term, method]
    estimated = rows.dropna(subset="p")
    if estimated.empty:
        return "No estimate. The warnings say why."
    found, best = estimated[estimated.q < FDR], estimated.loc[estimated.p.idxmin()]
    pairs = counted(len(estimated), "pair") + (
        " that could be estimated" if len(estimated) < len(rows) else ""
    )
    if found.empty:
        text = f"No evidence of an effect among the {pairs} at a false discovery rate of 5%."
    else:
        higher = int((found.estimate > 0).sum())
        text = (
            f"An effect in {len(found):,} of {pairs} at a false discovery rate of 5%: "
            f"{higher:,} positive, {len(found) - higher:,} negative."
        )
        if found.p_fwer.count():
            text += (
                f" Of these, {(found.p_fwer < FDR).sum():,} passed the stricter family-wise test."
            )
        if marked := int(found.homogeneity_warning.sum()):
            text += f" In {marked:,} a region's homogeneity changes too, so noise may be the cause."
        if weak := int((found.status == "weak").sum()):
            text += f" The estimate is marked weak in {weak:,}."
    if len(found) or content.has_few_pairs:
        text += (
            f" {'Clearest' if len(found) else 'Closest'}: "
            f"{content.pair_name(best.roi_a, best.roi_b)}, "
            f"{number(best.estimate, best.se)} (95% CI "
            f"{interval(best.ci_low, best.ci_high, best.se)})"
            f"{_as_correlations(content, term, best)}."
        )
    return text


def answers(content: Content, term: str) -> dict[str, str]:
    """The primary method's answer, then the others', with those that have none last."""
    checks = sorted(content.methods[1:], key=lambda m: not content.series[term, m].p.count())
    return {method: _answer(content, term, method) for method in [content.primary, *checks]}


def _as_correlations(content: Content, term: str, row: Any) -> str:
    compared, fitted = content.level_of(term), content.tables["fitted"]
    if compared is None or any(":" in other for other in content.terms):
        return ""
    factor, level, reference = compared
    own = fitted[(fitted.roi_a == row.roi_a) & (fitted.roi_b == row.roi_b)]
    values = (
        own[(own.method == row.method) & (own.factor == factor)]
        .set_index("level")
        .correlation.dropna()
    )
    if not {level, reference} <= set(values.index):
        return ""
    return (
        f", a correlation of {values[level]:z.2f} for {level} against "
        f"{values[reference]:z.2f} for {reference}"
    )
