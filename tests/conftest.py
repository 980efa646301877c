import os
import signal
from pathlib import Path

import pytest

# A shell starts background jobs with SIGINT ignored, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ["FARM_CACHE"] = str(Path(__file__).parents[1] / ".pytest_cache" / "kernels")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return failing_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return failing_if_skipped((yield))


def failing_if_skipped(report):
    """CI installs every engine, so there a skipped test means a broken set-up."""
    if report.skipped and os.environ.get("FARM_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Skipped, although FARM_NO_SKIPS is set: {report.longrepr}"
    return report
