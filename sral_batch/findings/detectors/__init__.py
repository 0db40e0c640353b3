"""The list of detectors. A fault of a product needs none, but only a check: see `sral_batch.checks`."""

from sral_batch.findings.detection import Detector
from sral_batch.findings.detectors import absences, other_checks, products, reprocessing, steps, strays, streams
from sral_batch.findings.model import UNMOUNTED

DETECTORS = [
    Detector("unmounted", UNMOUNTED, absences.detect_unmounted, absences.mounted_again, rests_on="listing"),
    Detector("failure", "difference", reprocessing.detect_failures, reprocessing.compared_again, rests_on="series"),
    Detector(
        "streams",
        "difference",
        streams.detect_stream_differences,
        streams.streams_compared_again,
        streams.match_overlapping,
        stands=streams.compares_streams,
        open_ended=True,
    ),
    Detector("cause", "verdict", products.detect_causes, products.judged_again, distance=products.size_distance),
    Detector("unread", "verdict", products.detect_unread, products.read_again),
    Detector("no_constants", "verdict", products.detect_no_constants, products.opened_again),
    Detector(
        "step",
        "step",
        steps.detect_steps,
        steps.fitted_again,
        distance=steps.time_distance,
        open_ended=True,
        rests_on="series",
    ),
    Detector("stray", "stray", strays.detect_strays, strays.fitted_again, strays.match_by_product, rests_on="series"),
    Detector("no_data", "no_data", products.detect_no_data, products.opened_again),
    Detector("repeats", "repeated", products.detect_repeats, products.opened_again),
    Detector("check", "check", other_checks.detect_failed_checks, other_checks.checked_again),
    Detector(
        "coverage",
        "gap",
        reprocessing.detect_gaps,
        reprocessing.compared_again,
        reprocessing.match_gaps,
        rests_on="series",
    ),
    Detector(
        "overdue", "gap", streams.detect_overdue, streams.watched_again, streams.match_overlapping, open_ended=True
    ),
    Detector("missing", "gap", absences.detect_missing, absences.listed_again),
    Detector("problem", "gap", absences.detect_problems, absences.visited_again, absences.match_by_path),
]
"""In the order in which findings of one status are shown."""
