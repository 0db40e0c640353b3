from datetime import UTC, datetime
from itertools import pairwise

import numpy as np
import pytest
from matplotlib import dates

from sral_batch.report import canvas

FORMATS = {4: "%Y", 7: "%Y-%m", 10: "%Y-%m-%d"}


@pytest.mark.filterwarnings("error")
def test_dates_are_labelled_in_full_and_apart_from_minutes_to_decades():
    random = np.random.default_rng(0)
    with canvas.styled():
        _, axes = canvas.panel("", "", "")
        for n_days in (0, 0.005, *np.geomspace(1, 7500, 80)):
            first_day = dates.date2num(datetime(2016, 3, 1, tzinfo=UTC)) + random.uniform(0, 1500)
            canvas.time_axis(axes, first_day, first_day + n_days)
            left, right = axes.get_xlim()
            labels = [label for label in axes.get_xticklabels() if left <= label.get_position()[0] <= right]
            boxes = [label.get_window_extent() for label in labels]
            assert len(labels) >= 2 and all(one.x1 + 4 < other.x0 for one, other in pairwise(boxes)), n_days
            assert boxes[-1].x1 <= axes.figure.bbox.x1, n_days
            for label in labels:
                named = datetime.strptime(label.get_text(), FORMATS[len(label.get_text())]).replace(tzinfo=UTC)
                assert dates.date2num(named) == label.get_position()[0]
