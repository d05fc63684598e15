"""A plan as one HTML page, which loads nothing and runs no script."""

from importlib.resources import files

import jinja2

from xgpt.core.units import figure
from xgpt.planning.search.planner import Plan
from xgpt.report import plots
from xgpt.report.explanation import Explanation


def page(model: str, plan: Plan, explanation: Explanation) -> str:
    jinja = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = jinja.from_string((files("xgpt.report") / "page.html").read_text())
    drawn = {draw.__name__: draw(plan) for draw in (plots.frontier, plots.timeline, plots.lengths)}
    return template.render(model=model, plan=plan, tables=explanation, plots=drawn, figure=figure)
