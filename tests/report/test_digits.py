import pytest
from hypothesis import given
from hypothesis import strategies as st

from tubeway.engine.requirements import Bound
from tubeway.report.comparison import change_row
from tubeway.report.digits import format_against_bound, format_value


@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("dv_m_s", 1421.19171, "1,421.2"),
        ("tour.midcourse_m_s", 2.63417, "2.63"),
        ("dv_m_s", 3.1e-7, "3.1e-07"),
        ("dv_m_s", 999.97, "1,000"),
        ("period_days", 6.5624, "6.5624"),
        ("days", 365250.4, "365,250"),
        ("closest_km", 14290123.4, "14,290,123"),
        ("jacobi", 3.000827223456, "3.00082722"),
        ("closure", 2.6812e-13, "2.68e-13"),
        ("c3_km2_s2", -2.17149, "-2.171"),
        ("angles_deg", [37.52349, 1161.02312], "[37.523, 1161]"),
        ("rows", 58736, "58,736"),
        ("days", float("nan"), "–"),
        ("days", float("inf"), "inf"),
        ("days", -0.0, "0"),
    ],
)
def test_a_number_has_the_digits_that_its_unit_calls_for(name, value, text):
    assert format_value(value, name) == text


@given(st.floats(1e-3, 1e7), st.floats(-1, 1), st.integers(-8, 0), st.booleans())
def test_a_rounded_metric_never_contradicts_its_verdict(limit, offset, power, upper):
    limit = float(f"{limit:.8g}")
    bound, value = Bound(**{"max" if upper else "min": limit}), limit * (1 + offset * 10.0**power)
    read = float(
        format_against_bound(value, "a.dv_m_s", str(bound), bound.holds(value)).replace(",", "")
    )
    assert bound.holds(read) == bound.holds(value)


def test_a_metric_is_shown_as_finely_as_its_tolerance():
    assert (
        format_against_bound(3.0596820441, "a.period", "3.059682044 ± 1e-07", True) == "3.05968204"
    )
    assert format_against_bound(25.00001, "a.days", "≤ 25", False) == "25.00001"
    assert format_against_bound(24.9999999, "a.days", "≤ 25", True) == "25"


def test_a_difference_shows_and_a_key_is_not_rounded():
    assert change_row("a.dv_m_s", 1421.191, 1421.194)[1:] == ["1,421.191", "1,421.194", "+0.003"]
    assert change_row("stages.a.jacobi", 3.00280000001, None)[1:] == ["3.00280000001", "–", ""]


def test_a_metric_exactly_on_its_bound_is_not_rounded_off_it():
    assert format_against_bound(10.25, "a.dv_m_s", "≥ 10.25", True) == "10.25"
