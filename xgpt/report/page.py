"""Renders a plan as a self-contained HTML page, which loads nothing and runs no script."""

from importlib.resources import files

import jinja2

from xgpt.core.units import figure
from xgpt.planning.search.planner import Plan
from xgpt.report import plots
from xgpt.report.explanation import Explanation


def render_page(model: str, plan: Plan, explanation: Explanation) -> str:
    """Returns the HTML of `xgpt plan --report`. The plots are inline SVG, and all other text is escaped."""
    jinja = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = jinja.from_string((files("xgpt.report") / "page.html").read_text())
    svgs = {"frontier": plots.frontier(plan), "timeline": plots.timeline(plan), "lengths": plots.lengths(plan)}
    return template.render(model=model, plan=plan, tables=explanation, plots=svgs, figure=figure)
