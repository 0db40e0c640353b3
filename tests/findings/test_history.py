"""The history of findings, on tables that are made up in memory."""

import json
import os
import random
from dataclasses import replace
from datetime import timedelta

import pyarrow.parquet as pq
import pytest

from sral_batch.archive.names import known_name
from sral_batch.checks.facts import Facts
from sral_batch.checks.table import add_checks
from sral_batch.config.model import Config
from sral_batch.errors import UsageError
from sral_batch.findings.decisions import Decision, add_decisions, assign_statuses, read_decisions
from sral_batch.findings.detection import Detection, Detector, members_of
from sral_batch.findings.detectors import DETECTORS
from sral_batch.findings.history import inherited_history, read_history, write_history
from sral_batch.findings.model import Description, LastReport
from sral_batch.findings.reconcile import after_report, reconcile
from sral_batch.findings.scope import Scope
from sral_batch.migrate import FIRST_TABLES
from sral_batch.report.findings import entries
from sral_batch.results import Results
from sral_batch.trends.tables import add_trends

from making import T0, name

SETTINGS = Config().audit_settings()
HOUR = 3600
NEW = "MR1_R_NT_006"
SIDES = {"satellite": "S3A", "product_type": "SR_1_SRA___"}
SIDES |= {"reference_processing": "marine 005 O", "candidate_processing": "marine 006 R"}


def at(hour, **naming):
    return name(hour * HOUR, 3000, **naming)


def row(hour, bias=None, folder="/archive", columns=None, **naming):
    product = at(hour, **naming)
    sound = {"mode": "sar", "verdict": "consistent", "message": "", "fitted_calibration": "bc004"}
    sound |= {"n_records": 9, "n_fill": 0, "n_compared": 9, "superseded": False, "present": True}
    faulty = {"verdict": "unexplained", "cause": "constant_bias", "other_causes": "", "cause_size_db": bias}
    own = {"path": f"{folder}/{product}.zip", **(columns or {})}
    return known_name(product).columns() | sound | (faulty if bias else {}) | own


def unread(hour, message="it is truncated", verdict="unreadable", reason="truncated"):
    failure = {"verdict": verdict, "message": message, "reason": reason}
    return row(hour, columns=failure | {"mode": None, "n_records": 0, "n_compared": 0})


def step(hour, size, mode="sar", quantity="sig0_cal", before=None, after=None):
    ends = {"product_before": before or at(hour - 1), "product_after": after or at(hour)}
    about = {"series": "marine", "mode": mode, "quantity": quantity, "time": T0 + timedelta(hours=hour)}
    return SIDES | ends | about | {"step_db": size, "header_changes": ""}


def gap(first, last, in_period=True, reason="lost"):
    ends = {"start": T0 + timedelta(hours=first), "stop": T0 + timedelta(hours=last)}
    about = {"missing_from": "candidate", "product": at(int(first)), "in_period": in_period, "reason": reason}
    return SIDES | ends | about | {"duration_s": 60, "n_records": 9, "ocean_share": 0.5}


def judged(reasons="", covered=1.0, hours=(0, 30), **more):
    ends = {"start": T0 + timedelta(hours=hours[0]), "stop": T0 + timedelta(hours=hours[1])}
    status = "failed" if reasons else "incomplete" if covered < 0.99 else "passed"
    return [SIDES | ends | {"status": status, "reasons": reasons, "covered": covered, "delivered": covered} | more]


def difference(hour, size_db):
    twins = {"reference": at(hour), "candidate": at(hour, tail=NEW), "mode": "sar", "n_records": 9}
    name = known_name(at(hour))
    ends = {"start": name.start, "stop": name.stop}
    return SIDES | twins | ends | {"size_db": size_db}


class Nights:
    """One results folder over many runs."""

    def __init__(self, folder):
        self.file, self.history, self.decisions, self.time = folder / "history", None, [], T0

    def run(self, products, killed=False, config=None, fitted=False, **tables):
        """The status of each finding, by id."""
        config = Config.model_validate({"archives": ["/archive"]} | (config or {}))
        held = [known_name(each["product"]) for each in products]
        results = Results(self.file.with_name("tonight"), config, SETTINGS)
        results.add("products", [each for each, name in zip(products, held, strict=True) if config.selects(name)])
        for table, rows in tables.items():
            results.add(table, rows)
        if fitted:
            add_trends(results)
        add_checks(Facts(results, []))
        self.time += timedelta(days=1)
        history = reconcile(Scope(results, self.history), self.time)
        write_history(self.file, history)
        history = read_history(self.file, with_members=True)
        self.history = history if killed else after_report(history, LastReport(history.revision, self.time))
        statuses = assign_statuses(history.findings, self.decisions, self.time, reported=False)
        self.rows = {each["id"]: each for each in statuses.rows}
        return {key: each["status"] for key, each in self.rows.items()}

    def accept(self):
        self.decisions += [Decision.on(each, "known") for each in self.history.findings]


@pytest.fixture
def nights(tmp_path):
    return Nights(tmp_path)


CLEAN = [row(hour) for hour in range(30)]
TWINS = CLEAN + [row(hour, tail=NEW) for hour in range(30)]


def test_a_bias_keeps_its_id_as_its_median_drifts_and_another_size_gets_its_own(nights):
    (one,) = nights.run([row(5, 0.204)])
    grown = [row(5, 0.204), row(0, 0.212), row(9, 0.213), row(10, 0.214)]
    assert nights.run(grown) == {one: "new"} and nights.rows[one]["n_new_products"] == 3
    found = nights.run([*grown, row(11, 0.6)])
    assert found.pop(one) == "open" and list(found.values()) == ["new"]
    nights.accept()
    assert nights.run([row(5, 0.9)])[one] == "resolved"
    assert sorted(each["status"] for each in nights.rows.values()) == ["new", "resolved", "resolved"]


def test_a_decision_covers_neither_a_product_in_between_nor_one_in_place_of_another(nights):
    (one,) = nights.run([row(0, 0.2), row(4, 0.2), row(9, 0.2)])
    nights.accept()
    assert nights.run([row(0, 0.2), row(4), row(9, 0.2)]) == {one: "accepted"}
    swapped = [row(0, 0.2), row(4), row(5, 0.2), row(9, 0.2)]
    assert nights.run(swapped) == {one: "new"} and nights.rows[one]["example"] == at(5)
    assert nights.run(swapped) == {one: "open"}
    nights.decisions.append(Decision(one, "until the provider mends it"))
    assert nights.run([*swapped, row(99, 0.2)]) == {one: "accepted"}


def test_statuses_follow_a_plain_model_through_random_nights(nights):
    """Products break, mend, come and go, selections narrow, and runs are killed."""
    draw, faulty, reported, known = random.Random(13), {0: False}, set(), set()
    for _ in range(16):
        faulty[draw.randint(1, 6)] = draw.random() < 0.6
        faulty.pop(draw.randint(1, 14), None)
        first, killed = draw.choice([0, 0, 3]), draw.random() < 0.3
        rows = [row(hour, 0.2 * bad, cycle=hour) for hour, bad in (faulty | {9: False}).items()]
        found = nights.run(rows, killed, {"cycles": f"{first}-9"})
        seen = {hour for hour, bad in faulty.items() if bad and hour >= first}
        known = {hour for hour in known if hour < first} | seen
        expected = ["new"] if seen - reported else ["open"] if seen else [] if known else ["resolved"]
        assert list(found.values()) == (expected if nights.history.findings else [])
        reported = (reported if killed else reported | seen) & known


def test_only_a_run_that_looked_resolves(nights, tmp_path):
    for side in "ab":
        (tmp_path / side).mkdir()
    (tmp_path / "b" / f"{at(1)}.zip").touch()
    good, bad, whole = row(0, folder=tmp_path / "a"), row(1, 0.2, tmp_path / "b"), {"archives": [str(tmp_path)]}
    (one,) = nights.run([good, bad], config=whole)
    assert nights.run([good], config={"archives": [str(tmp_path / "a")]}) == {}
    hidden = [{"stage": "discovery", "path": str(tmp_path / "b"), "message": "the folder cannot be listed"}]
    (passed_over,) = nights.run([good], config=whole, problems=hidden)
    (unfetched,) = nights.run([good, unread(1, "timeout", "unfetched", "unfetched")], config=whole).keys() - {
        passed_over
    }
    assert nights.run([good, bad], config=whole) == {one: "open", passed_over: "resolved", unfetched: "resolved"}
    moved = {"archives": ["/new"]}
    assert nights.run([row(0, folder="/new"), row(1, 0.2, "/new")], config=moved)[one] == "open"
    kept = [row(0, folder="/new"), row(1, 0.2, columns={"present": False})]
    assert nights.run(kept, config=moved | {"keep_removed": True})[one] == "open"
    assert one not in nights.run(kept[:1], config=moved)
    assert nights.run(kept[:1], config=moved | {"keep_removed": True})[one] == "resolved"


def test_a_wrong_md5_is_not_resolved_by_a_run_that_checks_none(nights):
    wrong = [unread(0, "the MD5 of x is 1, but the manifest says 2", reason="md5_mismatch")]
    checking = {"verify_md5": True}
    (one,) = nights.run(wrong, config=checking)
    assert nights.run([row(0)]) == {}
    assert nights.run(wrong, config=checking) == {one: "open"}
    assert nights.run([row(0)], config=checking) == {one: "resolved"}


def test_no_data_is_a_product_with_no_valid_record_in_any_mode(nights):
    empty = {"verdict": "not_auditable", "n_fill": 9, "n_compared": 0, "reason": "no_valid_record"}
    standard = empty | {"level": "L2", "n_records": 0, "n_fill": 0, "reason": "no_enhanced_file"}
    rows = [row(0, columns=empty), row(0, columns={"mode": "plrm"}), row(1, columns=standard)]
    rows += [row(2, columns=empty), row(2, columns=empty | {"mode": "plrm"})]
    nights.run([*rows, row(3, columns=empty | {"n_fill": 0, "reason": "no_constants"})])
    found = [(each["kind"], each["n_products"], each["example"]) for each in nights.rows.values()]
    assert found == [("verdict", 1, at(3)), ("no_data", 1, at(2))]


def test_a_step_is_one_finding_while_its_estimate_moves(nights):
    (one,) = nights.run(CLEAN, changes=[step(10, 0.1)])
    nights.accept()
    both_modes = CLEAN + [row(hour, columns={"mode": "plrm"}) for hour in range(30)]
    assert nights.run(both_modes, changes=[step(11, 0.09), step(12, 0.1, "plrm")]) == {one: "accepted"}
    assert nights.run(CLEAN, config={"end": T0 + timedelta(hours=12)}) == {}
    assert nights.run(CLEAN, config={"min_step_db": 0.2}) == {}
    found = nights.run(CLEAN, changes=[step(10, 0.1), step(15, 0.1), step(20, -0.1)])
    assert found.pop(one) == "accepted" and list(found.values()) == ["new", "new"]
    assert set(nights.run(CLEAN).values()) == {"resolved"}
    assert nights.run(CLEAN, changes=[step(10, 0.1)])[one] == "new"
    assert nights.run(CLEAN, changes=[step(10, 1.0)])[one] == "resolved"


def test_a_step_between_two_faults_is_not_reported_again(nights):
    changes = [step(1, 0.2, quantity="residual"), step(2, 0.3, quantity="residual"), step(2, 0.1)]
    nights.run([row(0), row(1, 0.2), row(2, 0.5)], changes=changes)
    assert sorted(each["size_db"] for each in nights.rows.values() if each["kind"] == "step") == [0.1, 0.2]


def test_a_change_of_baseline_is_reported_once_however_far_it_moves(nights):
    def switching(hour):
        later = [row(each, tail="MAR_O_NT_006", columns={"fitted_calibration": "bc006.2"}) for each in range(hour, 30)]
        change = step(hour, 0.46, "sar", "residual", after=at(hour, tail="MAR_O_NT_006"))
        return nights.run(CLEAN[:hour] + later, changes=[change])

    (one,) = switching(25)
    assert "expected change of baseline, from bc004 to bc006.2" in nights.rows[one]["message"]
    assert switching(5) == {one: "accepted"}


def test_gaps_may_join_split_and_shrink_but_not_grow(nights):
    def with_gaps(*gaps, **options):
        return nights.run(TWINS, coverage=gaps, acceptance=judged(), **options)

    (one,) = with_gaps(gap(1, 2), gap(2, 3), gap(8, 9), gap(40, 41, in_period=False))
    assert with_gaps(gap(1, 3), gap(8, 8.2), gap(8.5, 9)) == {one: "open"}
    assert nights.run(TWINS, config={"compare": False}) == nights.run(TWINS, config={"platform": "O"}) == {}
    assert with_gaps(gap(1, 3), gap(8, 8.2), gap(8.5, 9)) == {one: "open"}
    assert with_gaps(gap(1, 3), gap(8, 9)) == {one: "new"}
    assert with_gaps() == {one: "resolved"}


@pytest.mark.parametrize(
    ("before", "after", "is_expected"),
    [
        (("MAR_O_NT_005", 1), ("MAR_O_NT_006", 1), True),
        (("MR1_R_NT_005", 700), ("MAR_O_NT_G62", 1), True),
        (("MAR_O_NT_006", 2), ("MAR_O_NT_005", 1), True),  # It was made late, after the switch.
        (("MAR_O_NT_006", 1), ("MAR_O_NT_005", 1), False),
        (("MAR_O_NT_006", 90), ("MAR_O_NT_005", 1), False),
        (("MR1_R_NT_006", 2), ("MAR_O_NT_005", 1), False),
        (("MR1_R_NT_005", 1), ("MR1_R_NT_006", 1), False),
    ],
)
def test_only_a_step_forward_in_an_operational_stream_is_expected(nights, before, after, is_expected):
    rows = [
        row(hour, tail=tail, made=made, columns={"fitted_calibration": "bc004" if tail.endswith("5") else "bc006.2"})
        for hour, (tail, made) in enumerate([before, after])
    ]
    (one,) = nights.run(rows, changes=[step(1, 0.46, "sar", "residual", *(each["product"] for each in rows))])
    assert nights.rows[one]["expected"] == is_expected
    assert ("expected change of baseline, from bc004 to bc006.2" in nights.rows[one]["message"]) == is_expected


def test_a_failed_reprocessing_always_has_a_finding_that_grows_with_its_pairs(nights):
    def failing(size_db):
        rows = [difference(3, size_db) | {"n_matched": 9, "term": "agc"}]
        return nights.run(TWINS, acceptance=judged("a pair differs"), pairs=rows, differences=rows)

    (one,) = failing(0.3)
    assert (nights.rows[one]["kind"], nights.rows[one]["n_products"]) == ("difference", 1)
    nights.accept()
    assert nights.run(TWINS, config={"compare": False}) == {}
    narrow = {"start": T0 + timedelta(hours=10)}
    assert nights.run(TWINS, config=narrow, acceptance=judged(hours=(10, 30))) == {}
    assert failing(0.3) == {one: "accepted"}
    assert failing(1.3) == {one: "new"}
    assert nights.run(TWINS, acceptance=judged()) == {one: "resolved"}


def lacking(nights, *hours, **options):
    gaps = [gap(hour, hour + 1, reason="not_delivered") for hour in hours]
    return nights.run(TWINS, acceptance=judged(covered=1 - len(hours) / 30), coverage=gaps, **options)


def test_a_lack_of_twins_that_was_accepted_may_shrink_but_not_spread(nights):
    (one,) = lacking(nights, 3, 4)
    nights.accept()
    assert lacking(nights, 3) == {one: "accepted"}
    assert lacking(nights, 3, 7) == {one: "open"}
    assert lacking(nights) == {one: "resolved"}


def test_an_incomplete_campaign_takes_over_the_gap_finding_of_an_earlier_release_with_its_decision(nights):
    (one,) = nights.run(TWINS, acceptance=judged(), coverage=[gap(3, 4)])
    nights.accept()
    assert lacking(nights, 3) == {one: "accepted"} and "is incomplete" in nights.rows[one]["message"]


def test_what_a_catalogue_lists_is_missing_until_it_is_held(nights):
    listed, asking = [known_name(at(50)).columns() | {"older_issue": False}], {"catalogue": "s3://bucket"}
    (one,) = nights.run(CLEAN, config=asking, missing=listed)
    assert nights.run(CLEAN) == {}
    assert nights.run(CLEAN, config=asking, missing=listed) == {one: "open"}
    assert nights.run([*CLEAN, row(50)]) == {one: "resolved"}


def first_release_reported(out, keys, config):
    """The history of a results folder in which commit 3cef1f6 has reported these keys at T0."""
    (out / ".sral-batch").mkdir()
    (note := out / ".sral-batch/reported.json").write_text(json.dumps({"format_version": 1, "findings": keys}))
    os.utime(note, (T0.timestamp(), T0.timestamp()))
    (out / "summary.json").write_text(json.dumps({"config": config}))
    return inherited_history(out)


def test_what_the_first_release_reported_is_not_new_even_after_a_narrower_run(nights, tmp_path):
    reported = [f"{at(0)} sar unexplained", f"{at(1)} None unreadable", f"{at(2)} sar unexplained"]
    nights.history = first_release_reported(tmp_path, reported, {})
    rows = [row(0, 0.2), unread(1), row(2), row(3)]
    assert nights.run(rows, config={"start": T0 + timedelta(hours=2)}) == {}
    assert list(nights.run(rows).values()) == ["open", "open"]
    assert {each["first_seen"] for each in nights.rows.values()} == {T0}
    assert list(nights.run([*rows[:2], row(2, 0.2)]).values()) == ["new", "open"]


def test_a_first_release_that_found_nothing_hides_nothing(nights, tmp_path):
    Results(tmp_path / "tables", Config(), SETTINGS).write(FIRST_TABLES)
    nights.history = first_release_reported(tmp_path, [], Config(archives=["/archive"]).for_results())
    found = nights.run([*TWINS, row(40, 0.2)], coverage=[gap(1, 2)], changes=[step(5, 1, quantity="residual")])
    assert list(found.values()) == ["new"] * 3


def test_by_default_a_detector_resolves_only_what_the_run_audited_again(nights, request):
    faulty = {at(3)}

    def detect(scope):
        if len(rows := scope.products[scope.products["product"].isin(faulty)]):
            yield Detection(Description(topic="", message="Odd.", next_step=""), members_of(rows))

    DETECTORS.append(Detector("odd", "odd", detect))
    request.addfinalizer(DETECTORS.pop)
    (one,) = nights.run(CLEAN)
    faulty.clear()
    for config in ({"start": T0 + timedelta(hours=9)}, {"end": T0 + timedelta(hours=9)}):
        assert one not in nights.run(CLEAN, config=config)
    assert one not in nights.run([*CLEAN[:3], unread(3)])
    assert one not in nights.run([*CLEAN, row(3, columns={"mode": "plrm", "n_fill": 9, "n_compared": 0})])
    assert nights.run(CLEAN)[one] == "resolved"


def test_an_undecodable_path_survives_in_the_history(nights):
    nights.run([row(0, 0.2)])
    history, odd = read_history(nights.file, with_members=True), os.fsdecode(b"/caf\xe9")
    findings = [replace(each, example=odd) for each in history.findings]
    write_history(nights.file, replace(history, findings=findings, selections={"key": {"archives": [odd]}}))
    again = read_history(nights.file, with_members=False)
    assert findings and again.findings == findings and again.selections == {"key": {"archives": [odd]}}


def test_a_kind_that_could_not_be_accepted_is_refused():
    with pytest.raises(ValueError, match="could not name the kind"):
        Detector("odd", "Odd one", lambda scope: [])


def test_a_history_of_04cb3b8_has_the_same_keys_and_shows_as_one_of_today(nights):
    rows = []
    for mode, size_db, slope in (("sar", 0.203, 0.0123), ("plrm", 0.2, 0.0125)):
        rows += [row(40, size_db, columns={"mode": mode, "cause": "follows_time", "cause_slope": slope})]
    differing = [difference(3, 0.3) | {"n_matched": 9, "term": "agc"}]
    nights.run([*TWINS, *rows], acceptance=judged("a pair differs"), pairs=differing, differences=differing)
    table = pq.read_table(nights.file)
    assert {"unit", "view", "told"} <= set(table.column_names)
    content = json.loads(table.schema.metadata[b"ledger"])
    assert list(content) == ["revision", "time", "findings", "views"]
    for finding in content["findings"]:
        assert {"unit", "n_untold", "n_untold_products", "untold_example"} <= finding.keys()
        for key in ("template", "slope", "title"):
            del finding["account"][key]
    content["findings"].sort(key=lambda finding: finding["kind"] == "difference")
    metadata = table.schema.metadata | {b"ledger": json.dumps(content)}
    pq.write_table(table.replace_schema_metadata(metadata), nights.file)

    findings = read_history(nights.file, with_members=False).findings
    shown = assign_statuses(findings, [], nights.time, reported=False).rows
    assert shown == [row | {"title": None} for row in nights.rows.values()]
    _, both = entries(shown)
    assert "SAR and PLRM: follows_time" in both.message and "slope of +0.0123 / +0.0125 dB" in both.message


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_decisions_are_added_to_a_file_as_people_saved_it(nights, tmp_path, encoding):
    edited = "# Grüße\r\n\r\n  GAP-0A \t until = 2024-03-06\u00a0products=3  Why : #7: a=b, why: é".encode(encoding)
    (tmp_path / "in-git.txt").write_bytes(edited)
    (tmp_path / "accepted.txt").symlink_to("in-git.txt")
    (one,) = nights.run([row(0, 0.2)])
    add_decisions(tmp_path, nights.history.findings, "=1+1 ✓", T0)
    old, new = read_decisions(tmp_path)
    assert (old.id, old.why, old.n_products) == ("gap-0a", "#7: a=b, why: é", 3)
    assert f"{old.stop:%F %T%z}" == "2024-03-06 23:59:59+0000"
    assert new == Decision(one, "=1+1 ✓", T0, T0 + timedelta(seconds=3000), 1, T0 + timedelta(days=1))
    content = (tmp_path / "in-git.txt").read_bytes()
    assert content.startswith(edited) and "\n" not in content.decode(encoding).replace("\r\n", "")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_decisions_in_another_encoding_are_refused_and_left_as_they_are(nights, tmp_path, encoding):
    (tmp_path / "accepted.txt").write_bytes(saved := "gap-0a why: café\r\n".encode(encoding))
    nights.run([row(0, 0.2)])
    for use in (read_decisions, lambda out: add_decisions(out, nights.history.findings, "known", T0)):
        with pytest.raises(UsageError, match=r"accepted.txt, line 1: not UTF-8 text; save the file as UTF-8"):
            use(tmp_path)
    assert (tmp_path / "accepted.txt").read_bytes() == saved


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"gap-0a prodcts=3 why: x", "'prodcts=3' is no limit"),
        (b"gap-0a products=1,000 why: x", "no whole number"),
        (b"gap-0a until=03/06/2024 why: x", "until: '03/06/2024'"),
        (b"gap-0a from=2025-01-01 until=2024-01-01 why: x", "until lies before from"),
        (b"gap-0a products=1 products=9 why: x", "twice"),
        (b"and the rest of a wrapped reason", "no finding's id"),
        (b"<<<<<<< HEAD", "conflict"),
        (b"gap-0a why: caf\xe9", "save the file as UTF-8"),
    ],
)
def test_a_line_that_cannot_be_understood_accepts_nothing(tmp_path, line, cause):
    (tmp_path / "accepted.txt").write_bytes(b"# a comment\n" + line)
    with pytest.raises(UsageError, match=f"line 2: .*{cause}"):
        read_decisions(tmp_path)


@pytest.mark.parametrize("named", ["{0}", "{1}", "{0} {1}", "{1}, {0}"])
def test_a_fault_in_both_modes_is_accepted_by_either_id_or_by_both_on_one_line(nights, tmp_path, named):
    rows = [row(0, 0.2), row(0, 0.201, columns={"mode": "plrm"}), row(5, 0.9)]
    nights.run(rows)
    ids = [key for key, each in nights.rows.items() if each["size_db"] < 0.5]
    (tmp_path / "accepted.txt").write_text(f"{named.format(*ids)} products=1 why: known\n")
    nights.decisions = read_decisions(tmp_path)
    found = nights.run(rows)
    assert [found.pop(each) for each in ids] == ["accepted", "accepted"] and list(found.values()) == ["open"]
