"""One self-contained HTML page on a fit. `Fit.report` is the way in."""

from stanbdctm.report.page import write_report

__all__ = ["write_report"]
