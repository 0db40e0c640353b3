"""Every kind of finding. The history knows each by its key here."""

from sral_batch.conclusions.findings import absences, products, reprocessing, steps
from sral_batch.conclusions.findings.sightings import Kind

KINDS = {
    "cause": Kind("verdict", products.sight_causes, products.judged_again, distance=products.size_distance),
    "unread": Kind("verdict", products.sight_unread, products.read_again),
    "no_constants": Kind("verdict", products.sight_no_constants, products.opened_again),
    "no_data": Kind("no_data", products.sight_no_data, products.opened_again),
    "step": Kind("step", steps.sight, steps.fitted_again, distance=steps.distance, moves=True),
    "coverage": Kind("gap", reprocessing.sight_gaps, reprocessing.compared_again, reprocessing.within_earlier),
    "missing": Kind("gap", absences.sight_missing, absences.listed_again),
    "problem": Kind("gap", absences.sight_problems, absences.visited_again, absences.by_path),
    "failure": Kind("difference", reprocessing.sight_failures, reprocessing.compared_again),
}
