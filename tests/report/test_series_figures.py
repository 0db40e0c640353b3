"""The figures of means by cycle and of where twins differ, on frames made here. Overlap is measured, not assumed."""

from datetime import timedelta
from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from sral_batch.report import canvas, dual_frequency, satellites, sigma0, trends, twin_profiles
from sral_batch.tables.storage import frame_of_rows

import making

L1B, L2 = "SR_1_SRA___", "SR_2_WAT___"
CYCLE = timedelta(days=27)
NO_CHANGES = frame_of_rows("changes", [])


@pytest.fixture(autouse=True)
def _styled():
    with canvas.styled():
        yield


def cycles(table, n, **columns):
    """`n` cycles of a table. A column is one value, or a function of the cycle's number."""
    usual = {"satellite": "S3A", "product_type": L1B, "mode": "sar", "error_db": 0.02, "n_faulty": 0, "n_records": 9}
    usual |= {"cycle": int, "start": lambda at: making.T0 + at * CYCLE, "stop": lambda at: making.T0 + (at + 1) * CYCLE}
    columns = usual | {"baselines": "005.02"} | columns
    rows = [{key: each(at) if callable(each) else each for key, each in columns.items()} for at in range(n)]
    return frame_of_rows(table, rows)


def series(n, **columns):
    usual = {"sigma0_db": 26.54, "corrected_db": lambda at: 27 + 0.03 * np.sin(at), "processings": "marine 005 O"}
    return cycles("sigma0_series", n, **usual | columns)


def change(quantity, at, step_db, **columns):
    row = {"satellite": "S3B", "product_type": L1B, "series": "minus S3A", "mode": "sar", "quantity": quantity}
    row |= {"time": making.T0 + at * CYCLE, "step_db": step_db, "duration_days": 0.0, "share_seen": 1.0}
    return row | {"product_before": making.name(), "header_changes": "", "drift_doubt_db": 0.01} | columns


def readable_texts(chart):
    """A chart's texts, once none is cut by its edge, or lies on another or on the data."""
    figure = chart.figure
    figure.text(0.995, 0.99, "Level 2, simulated data", ha="right", va="top", fontsize=7)
    drawn, draw = [], Text.draw
    with pytest.MonkeyPatch.context() as patch:  # Axes keep labels of ticks that they do not draw.
        patch.setattr(Text, "draw", lambda text, renderer: (drawn.append(text), draw(text, renderer)))
        FigureCanvasAgg(figure).draw()
    boxes = [(each.get_text(), each.get_window_extent()) for each in drawn if each.get_text() and each.get_visible()]
    for legend in figure.legends:
        boxes += [("a symbol", each.get_window_extent()) for each in legend.legend_handles]
    for text, box in boxes:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), text
        assert not any(box.overlaps(axes.bbox) for axes in figure.axes), text
    assert not [(one, other) for (one, box), (other, its) in combinations(boxes, 2) if box.overlaps(its)]
    return [text for text, _ in boxes]


def shape(line):
    marker = line.get_marker()
    return marker if isinstance(marker, str) else marker.vertices.tobytes()


def drawn_points(chart):
    """The height in inches of each mean that lies within its axes, by marker and value."""
    return {
        (shape(line), round(value, 2)): axes.transData.transform((0, value))[1] / chart.figure.dpi
        for axes in chart.figure.axes
        for line in axes.lines
        if line.get_linestyle() == "None"
        for value in line.get_ydata()
        if axes.get_ylim()[0] < value < axes.get_ylim()[1]
    }


def patchwork(n, every):
    return series(
        n,
        processings=lambda at: f"marine {at // every // 2:03} {'OR'[at // every % 2]}" + ", land 004 O" * (at % 9 == 4),
        baselines=lambda at: f"{at // every // 2:03}.0{at // every % 2}",
        sigma0_db=lambda at: (44.6 if at < n / 5 else 26.54 if at < n / 2 else 27) + 0.03 * np.sin(at),
    )


@pytest.mark.parametrize(("n", "every"), [(1, 1), (6, 1), (60, 12), (130, 4)])
def test_no_label_overprints_and_each_processing_has_its_own_symbol_in_a_whole_legend(n, every):
    (chart,) = sigma0.figures(patchwork(n, every), "a long name for a calibration, $\\frac{ " * 3)
    texts, (legend,) = readable_texts(chart), chart.figure.legends
    entries = zip(legend.texts, legend.legend_handles, strict=True)
    markers = [shape(handle) for text, handle in entries if text.get_text().startswith("marine")]
    n_processings = -(-n // every)
    assert len(set(markers)) == n_processings and set(markers) == {marker for marker, _ in drawn_points(chart)}
    n_labelled = sum(text[:4].endswith(".") and len(text) == 6 for text in texts)
    assert n_labelled == n_processings or f"{n_processings - n_labelled} have no room" in chart.caption
    assert n_labelled >= min(n_processings, 20)


@pytest.mark.parametrize("corrected_db", [27.0, None])
def test_a_step_of_18_db_does_not_flatten_one_of_less_than_half_a_db(corrected_db):
    delivered_db = [44.6, 44.6, 26.54, 26.54, 27.0, 27.0]
    (chart,) = sigma0.figures(series(6, sigma0_db=delivered_db.__getitem__, corrected_db=corrected_db), "bc006.2")
    inches = drawn_points(chart)
    assert inches["o", 44.6] > inches["o", 27.0] > inches["o", 26.54] + 0.8
    assert ("filled: on bc006.2" in readable_texts(chart)) == bool(corrected_db)


def test_one_poor_cycle_does_not_flatten_the_others():
    (chart,) = sigma0.figures(series(9, error_db=lambda at: 0.02 if at else 1.5), "bc006.2")
    assert np.ptp(chart.figure.axes[0].get_ylim()) < 0.8


def test_a_cycle_of_several_processings_is_shaded_and_faulty_products_are_told():
    rows = series(3, processings=lambda at: "marine 006 R" + ", marine 005 O" * (at == 1), n_faulty=1, product_type=L2)
    (chart,) = sigma0.figures(rows, "bc006.2")
    (shaded,) = (each for each in chart.figure.axes[0].collections if each.get_zorder() == 0)
    assert [segment[0, 0] for segment in shaded.get_segments()] == [canvas.middle_days(rows)[1]]
    assert {"several processings", "filled: on bc006.2, no system bias"} < set(readable_texts(chart))
    assert "3 faulty products" in chart.caption


def differences(**columns):
    usual = {"satellite": "S3B", "reference_satellite": "S3A", "reference_baselines": lambda at: f"00{4 + at // 25}.01"}
    usual |= {"method": lambda at: "tandem" if at < 5 else "ocean_mean", "error_db": lambda at: 0.01 + 0.03 * (at > 4)}
    usual |= {"delta_sigma0_db": lambda at: 0.11 + 0.2 * (at >= 30), "lag_s": lambda at: -30 if at < 5 else None}
    usual |= {"delta_corrected_db": lambda at: 0.07 + 0.2 * (at >= 30)}
    return cycles("satellite_differences", 60, **usual | columns)


def test_two_satellites_show_both_methods_and_only_their_own_steps():
    others = [{"series": "minus S3C"}, {"mode": "plrm"}, {"satellite": "S3C"}, {"product_type": L2}]
    steps = [change("satellite_difference", 30, 0.2), change("sig0_cal", 9, 0.7)]
    steps += [change("satellite_difference", 9, 0.7, **other) for other in others]
    (chart,) = satellites.figures(differences(), frame_of_rows("changes", steps), "bc006.2")
    texts = readable_texts(chart)
    assert {"in tandem", "ocean means", "step found", "+0.20 dB", "S3A 005.01"} < set(texts) and "+0.70 dB" not in texts
    assert set(drawn_points(chart)) == {("^", 0.11), ("^", 0.07), *(("o", y) for y in (0.11, 0.07, 0.31, 0.27))}


def test_the_table_has_each_methods_latest_cycle_and_no_corrected_value_without_constants():
    shown = satellites.latest(differences(delta_corrected_db=None))
    rows = [dict(zip((cell.heading for cell in shown.cells), row, strict=True)) for row in shown.rows]
    headings = ("Method", "Cycle", "Follows by (s)", "As delivered (dB)", "Corrected (dB)")
    assert [[row[heading] for heading in headings] for row in rows] == [
        ["ocean means", "59", "none", "+0.310", "none"],
        ["in tandem", "4", "-30", "+0.110", "none"],
    ]


def bands():
    columns = {"processing": lambda at: ("marine 005 O", "marine G62 R")[at % 2], "product_type": L2}
    columns |= {"baselines": lambda at: ("005.02", "006.02")[at % 2], "satellite": "S3B"}
    return cycles("dual_frequency", 40, ku_minus_c_db=lambda at: 2.6 * (at % 2) - 0.1 * (at >= 20), **columns)


def test_ku_minus_c_has_each_processing_apart_and_its_steps():
    steps = frame_of_rows("changes", [change("ku_minus_c", 20, -0.1, product_type=L2, mode="plrm")])
    (chart,) = dual_frequency.figures(bands(), steps)
    assert {"marine 005 O", "marine G62 R", "\N{MINUS SIGN}0.10 dB"} < set(readable_texts(chart))
    assert set(drawn_points(chart)) == {("o", 0), ("o", -0.1), ("s", 2.6), ("s", 2.5)}


def test_the_list_of_steps_names_both_sides_of_a_difference_and_gives_it_no_hour():
    steps = [change("satellite_difference", 1, 0.2), change("ku_minus_c", 0, 0.1), change("sig0_cal", 0, 0.1)]
    rows = trends.steps(frame_of_rows("changes", steps)).rows
    assert [row[3] for row in rows] == ["sigma0 minus S3A", "Ku minus C", "sig0_cal"]
    assert [row[4] for row in rows] == ["between 2023-03-04 and 2023-03-31", "about 2023-03-04", "2023-03-04 12:00"]


def profiles(timeliness="NT", n_records=5_000_000):
    keys = {"satellite": "S3A", "product_type": L2, "reference_processing": "marine 005 O", "error_db": 0.002}
    keys |= {"candidate_processing": "marine G62 R", "reference_timeliness": timeliness, "candidate_timeliness": "NT"}
    places = [{"by": "latitude", "lat": lat} for lat in np.arange(-77.5, 80, 5)]
    places += [place | {"by": "cell", "lon": lon} for place in places for lon in np.arange(-177.5, 180, 5)]
    surfaces = ("ocean", "enclosed_sea_or_lake", "continental_ice", "land", "unknown")
    places += [{"by": "surface", "surface": surface} for surface in surfaces]
    sized = [place | {"delta_sigma0_db": 0.08 * np.sin(np.radians(place.get("lat", 0)))} for place in places]
    return [keys | place | {"mode": mode, "n_records": n_records} for place in sized for mode in ("sar", "plrm")]


def test_a_large_difference_that_all_twins_share_does_not_hide_their_pattern():
    rows = frame_of_rows("twin_profiles", profiles())
    (chart,) = twin_profiles.figures(rows.assign(delta_sigma0_db=rows["delta_sigma0_db"] + 1.2))
    latitude, _, cells, *_ = chart.figure.axes
    assert latitude.get_ylim() == pytest.approx((1.12, 1.28), abs=0.02)
    assert cells.images[0].get_clim() == pytest.approx((1.12, 1.28), abs=0.01)
    assert "dB, white is the mean" in readable_texts(chart)


def test_twins_with_no_position_are_still_shown_by_surface():
    rows = frame_of_rows("twin_profiles", [row | {"error_db": None} for row in profiles() if row["by"] == "surface"])
    (chart,) = twin_profiles.figures(rows)
    assert {"ocean", "lake", "Cells of 5°"} < set(readable_texts(chart))


def test_one_figure_shows_a_comparison_by_latitude_and_on_the_map_from_its_commonest_timelinesses():
    few = [row | {"delta_sigma0_db": 5} for row in profiles("ST", n_records=3)]
    (chart,) = twin_profiles.figures(frame_of_rows("twin_profiles", profiles() + few))
    assert "SAR: 25,000,000 twins" in readable_texts(chart) and chart.caption.startswith("NT minus NT")
    latitude, _, cells, *_ = chart.figure.axes
    lat, delta_db = max((line.get_data() for line in latitude.lines), key=lambda data: len(data[0]))
    assert delta_db == pytest.approx(0.08 * np.sin(np.radians(lat))) and np.ptp(latitude.get_ylim()) < 0.2
    assert cells.images[0].get_array()[-3].tolist() == pytest.approx([0.08 * np.sin(np.radians(77.5))] * 72)
