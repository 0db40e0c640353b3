"""What the history and summary.json of commit 04cb3b8 lack, worked out as they are loaded.

This is the one place in this package that reads a sentence. The patterns and kinds are that release's, so they never
change with today's messages or detectors.
"""

import re
from typing import Any

_KIND_ORDER = ("difference", "verdict", "step", "no_data", "gap")
_MODE = re.compile(r"\b(?:SAR|PLRM)\b")
_SIZE = re.compile(r"(?<=the median residual is )\S+")
_SLOPE = re.compile(r"(?<=with a slope of )\S+")
_UNKNOWN_IDS = re.compile(r"accepted\.txt names no known finding by (.*)\.")


def upgraded_findings(findings: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Give the stored findings of a history today's fields and order, if they lack them."""
    if all("template" in finding["description"] for finding in findings):
        return findings
    for finding in findings:
        description = finding["description"]
        if description["cause"] and description["size_db"] is not None:
            template = description["message"].replace("$", "$$")
            description["slope"] = float(slope[0]) if (slope := _SLOPE.search(template)) else None
            for pattern, field in ((_MODE, "$mode"), (_SIZE, "$size"), (_SLOPE, "$slope")):
                template = pattern.sub(field, template, count=1)
            description["template"] = template
    return sorted(findings, key=lambda finding: _KIND_ORDER.index(finding["kind"]))


def upgraded_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """Give a stored summary its `unknown_ids`, if it names them only in its last warning."""
    if "unknown_ids" in summary:
        return summary
    found = _UNKNOWN_IDS.fullmatch(summary["warnings"][-1]) if summary["warnings"] else None
    return summary | {"unknown_ids": found[1].split(", ") if found else []}
