"""Renders a plan as a self-contained HTML page, which loads nothing and runs no script."""

from importlib.resources import files

import jinja2

from xgpt.core.units import figure
from xgpt.planning.search.planner import Plan
from xgpt.report import plots
from xgpt.report.explanation import Explanation
from xgpt.report.prices import ClusterOffer, offers_table, remarks


def render_page(
    model: str, plan: Plan, explanation: Explanation, offers: list[ClusterOffer], for_vllm: list[str]
) -> str:
    """Returns the HTML of `xgpt plan --report`. The plots are inline SVG, and all other text is escaped.

    `for_vllm` is empty, or holds a command line and the remarks on it.
    """
    jinja = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = jinja.from_string((files("xgpt.report") / "page.html").read_text())
    svgs = {"frontier": plots.frontier(plan), "timeline": plots.timeline(plan), "lengths": plots.lengths(plan)}
    if any(offer.dollars_per_million_tokens for offer in offers):
        svgs["prices"] = plots.prices(offers)
    comparison = {"table": offers_table(offers), "remarks": remarks(offers)} if offers else None
    return template.render(
        model=model, plan=plan, tables=explanation, plots=svgs, figure=figure, comparison=comparison, for_vllm=for_vllm
    )
