"""Every kind of finding. The history knows each by its key here."""

from sral_batch.findings.detection import Detector
from sral_batch.findings.detectors import absences, products, reprocessing, steps

DETECTORS = {
    "cause": Detector("verdict", products.sight_causes, products.judged_again, distance=products.size_distance),
    "unread": Detector("verdict", products.sight_unread, products.read_again),
    "no_constants": Detector("verdict", products.sight_no_constants, products.opened_again),
    "no_data": Detector("no_data", products.sight_no_data, products.opened_again),
    "step": Detector("step", steps.sight, steps.fitted_again, distance=steps.distance, moves=True),
    "coverage": Detector("gap", reprocessing.sight_gaps, reprocessing.compared_again, reprocessing.within_earlier),
    "missing": Detector("gap", absences.sight_missing, absences.listed_again),
    "problem": Detector("gap", absences.sight_problems, absences.visited_again, absences.by_path),
    "failure": Detector("difference", reprocessing.sight_failures, reprocessing.compared_again),
}
