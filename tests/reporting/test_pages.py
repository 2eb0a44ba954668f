import csv
import io
from html.parser import HTMLParser

import matplotlib.image
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spsa_torch.reporting import pages, plots
from spsa_torch.reporting.figures import Estimate, Lines, Section, Series, Table


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.found = []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.found.append((tag, [name for name, _ in attributes]))


def page_of(text):
    figure = Lines(text, text, text, [Series(text, [0, 1], [0, 1])])
    return pages.page(text, [Section(text, text, Table([text], [[text]]), [figure], text)], lambda _: b"")


def rows_of(table):
    return list(csv.reader(io.StringIO(pages.csv_text(table))))


@given(
    st.lists(st.sampled_from(["<script>", "</pre>", '" onload="', "<!--", "&lt;", "x"]), min_size=1).map(
        "".join
    )
)
def test_text_adds_no_markup_to_a_page(text):
    assert Tags(page_of(text)).found == Tags(page_of("plain")).found


@pytest.mark.parametrize(
    ("cell", "written"),
    [
        ("=1+1", "'=1+1"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("-a", "'-a"),
        ("-1", "-1"),
        ('a,"b"', 'a,"b"'),
        (0.1, "0.1"),
    ],
)
def test_a_spreadsheet_runs_no_cell(cell, written):
    assert rows_of(Table(["name"], [[cell]])) == [["name"], [written]]


def test_an_estimate_is_one_cell_on_a_page_and_four_in_a_csv():
    estimate = Estimate(3.14159, (3.12959, 3.15359), "1 of 3 diverged")
    assert pages.show(estimate) == "3.142 ± 0.012 (1 of 3 diverged)"
    assert rows_of(Table(["cost"], [[estimate], [2.5]])) == [
        ["cost", "cost low", "cost high", "cost remark"],
        ["3.14159", "3.12959", "3.15359", "1 of 3 diverged"],
        ["2.5", "", "", ""],
    ]


def test_a_label_that_looks_like_mathematics_is_drawn_as_text():
    label = r"$\broken{$ 状態"
    figure = Lines(
        label, "x", "y", [Series(label, [0, 1], [1, 2]), Series("b", [0], [1])], x_ticks=[label, "b"]
    )
    assert plots.draw(figure).startswith(b"\x89PNG")


def test_a_truth_value_is_shown_as_a_word():
    assert [pages.show(cell) for cell in (True, False, 1)] == ["true", "false", "1"]


def test_a_flat_curve_on_a_logarithmic_axis_does_not_magnify_its_rounding():
    def picture(last):
        curve = Series("gap", np.array([1.0, 2.0]), np.array([11.5, last]))
        return plots.draw(Lines("Learning curve", "transitions", "gap", [curve], log_y=True))

    first, second = (matplotlib.image.imread(io.BytesIO(picture(11.5 + change))) for change in (-1e-7, 1e-7))
    assert np.abs(first - second).max() < 0.1
