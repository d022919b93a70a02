"""Every column, row and cell is used, or is plainly harmless, or is named in a warning or an error."""

import io
import math
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from openpyxl.comments import Comment
from openpyxl.styles import Font

import ssrjax as ssr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the tests read `warnings`
VALUES = [52.4, 47.9, 55.3, 58.1, 49.6, 60.2, 60.2]
LOADS = "stress\n31.5\n28.2\n35.9\n33.4\n"


@pytest.fixture
def read(tmp_path):
    """Strengths from the text or the workbook, against plain loads unless those are given."""

    def call(content, loads=LOADS, **options):
        if isinstance(content, openpyxl.Workbook):
            content.save(buffer := io.BytesIO())
            content = buffer.getvalue()
        (tmp_path / "a").write_bytes(content if isinstance(content, bytes) else content.encode())
        (tmp_path / "b").write_text(loads or "", "utf-8")
        return ssr.read_data(tmp_path / "a", tmp_path / "b" if loads else None, **options)

    return call


def table(**columns):
    rows = zip(VALUES, *columns.values(), strict=True)
    return "\n".join(",".join(map(str, row)) for row in [("strength", *columns), *rows]) + "\n"


def book(*rows):
    made = openpyxl.Workbook()
    for row in rows or [["strength"], *([value] for value in VALUES)]:
        made.active.append(row)
    return made, made.active


def strengths(data):
    """The values, and those of the survivors."""
    lower, upper = map(np.asarray, next(iter(data)).kernel_data().ends)
    return lower.tolist(), lower[upper == math.inf].tolist()


CENSORED = (VALUES, [60.2, 60.2])


def test_identifiers_and_dates_draw_no_warning(read):
    ids, dates = [f"B-{i}" for i in range(7)], [f"2024-03-0{i + 1}" for i in range(7)]
    data = read(table(specimen=ids, tested=dates, No=range(1, 8)))
    assert strengths(data) == (VALUES, []) and not data.warnings
    assert "7 units (7 failures, 0 survivors)" in str(data) and "not used: 'specimen', 'tested', 'No'" in str(data)


@pytest.mark.parametrize(
    "heading, cells, said",
    [
        ("operator", "ABABABA", "'operator' was not used"),
        ("kpl", [1, 2, 1, 4, 1, 3, 1], "could count the units"),
        ("tila", [1, 0, 1, 1, 0, 1, 0], "could say which units survived"),
        ("seuraava", [value + 5 for value in VALUES], "other end of an interval"),
        ("batch", "AABBABA", "could split the rows into groups"),
    ],
)
def test_any_other_column_is_named_until_it_is_ignored(read, heading, cells, said):
    assert said in " ".join(read(table(**{heading: cells})).warnings)
    assert not read(table(**{heading: cells}), ignore=heading).warnings


def test_a_warning_is_also_issued(read):
    with pytest.warns(UserWarning, match="operator"):
        read(table(operator="ABABABA"))


@pytest.mark.parametrize("words", [("Bruch", "Durchläufer"), ("Failed", "No failure"), ("rompu", "non rompu")])
def test_a_column_of_outcomes_is_the_status_whatever_its_heading(read, words):
    assert strengths(read(table(Befund=[words[0]] * 5 + [words[1]] * 2))) == CENSORED


@pytest.mark.parametrize("cells", [["", "", "grip", "", "", "run-out", "run-out"], ["murtui"] * 5 + ["ehjä"] * 2])
def test_survivors_are_never_read_as_failures_in_silence(read, cells):
    with pytest.raises(ValueError, match=r"row 7, column note.*columns=\{'status': 'note'\}"):
        read(table(note=cells))


def test_failure_codes_may_be_several_and_the_rest_are_named(read):
    text = table(status=["Cone", "Steel", "Cone", "Cnoe", "Steel", "Held", "Held"])
    data = read(text, failure_code=["cone", "steel"])
    assert strengths(data)[1] == [58.1, 60.2, 60.2] and "'Cnoe', 'Held' were taken for survivors" in data.warnings[0]
    with pytest.raises(ValueError, match="failure_code='CODE'"):
        read(text)
    with pytest.raises(ValueError, match="cannot be the code of a failure"):
        read(table(status=["Cone"] * 5 + ["No failure"] * 2), failure_code="No failure")


@pytest.mark.parametrize("labels", [("Mean value", "S.D."), ("Mittelwert", "Standardabweichung"), ("平均", "標準偏差")])
def test_labelled_summaries_are_left_out(read, labels):
    rows = [*enumerate(VALUES, 1), *zip(labels, (np.mean(VALUES), np.std(VALUES, ddof=1)), strict=True)]
    data = read("id,strength\n" + "".join(f"{name},{value:.2f}\n" for name, value in rows))
    assert strengths(data)[0] == VALUES and "as a summary" in " ".join(data.notes)


@pytest.mark.parametrize("label", ["keskiarvo", ""])
def test_a_summary_is_suspected_by_its_value(read, label):
    rows = [*enumerate(VALUES, 1), (label, round(np.mean(VALUES), 2))]
    with pytest.raises(ValueError, match=r"row 9.*is the mean of the values above"):
        read("id,strength\n" + "".join(f"{name},{value}\n" for name, value in rows))


def test_plain_samples_are_seldom_doubted(read):
    rng = np.random.default_rng(0)
    texts = ("strength\n" + "\n".join(f"{x:.1f}" for x in rng.normal(50, 5, 20)) for _ in range(200))
    assert sum(bool(read(text).warnings) for text in texts) <= 6


@pytest.mark.parametrize(
    "first, second",
    [
        ("strength (daN)\n520\n480\n", "stress [kN]\n3\n4\n"),
        ("strength,unit\n520,MPa\n480,MPa\n", "stress,unit\n30,ksi\n40,ksi\n"),
        ("All values in kN\nstrength\n52\n48\n", "Loads (lbf)\n\nstress\n30\n40\n"),
        ("strength\nkN\n52\n48\n", "stress_N\n30\n40\n"),
        ("strength (x1000)\n52\n48\n", "stress\n30\n40\n"),
        ("strength (10^3 N)\n52\n48\n", "stress (N)\n30\n40\n"),
    ],
)
def test_unlike_units_are_refused_wherever_they_are_written(read, first, second):
    with pytest.raises(ValueError, match="different units"):
        read(first, second)


def test_two_names_for_one_unit_agree(read):
    assert not read("strength (N/mm²)\n52\n48\n", "stress,unit\n30,MPa\n40,MPa\n").warnings


def test_a_merged_cell_holds_for_each_of_its_rows(read):
    made, sheet = book(["strength", "status"], *zip(VALUES, ["failed"] * 5 + ["suspended", None], strict=True))
    sheet.merge_cells("B7:B8")
    assert strengths(read(made)) == CENSORED


@pytest.mark.parametrize("how", ["hidden", "struck out"])
def test_what_the_owner_has_put_aside_is_left_out_and_named(read, how):
    made, sheet = book()
    if how == "hidden":
        sheet.row_dimensions[3].hidden = True
    else:
        sheet["A3"].font = Font(strike=True)
    data = read(made)
    assert strengths(data)[0] == VALUES[:1] + VALUES[2:] and re.search(f"3.*{how}|{how}.*3", " ".join(data.warnings))


def test_a_hidden_sheet_is_read_only_by_name(read):
    made, _ = book()
    old = made.create_sheet("old", 0)
    for row in (["strength"], [1.5], [2.5]):
        old.append(row)
    old.sheet_state, made.active = "veryHidden", 1
    assert strengths(read(made))[0] == VALUES and strengths(read(made, sheet="old"))[0] == [1.5, 2.5]


def test_number_formats_count_as_they_show(read):
    made, sheet = book(["strength"], *([1000 * value] for value in VALUES))
    for row, (cell,) in enumerate(sheet["A2:A8"]):
        cell.number_format = '">"0.0,' if row > 4 else "0.0,"
    data = read(made)
    assert strengths(data) == CENSORED and "shows thousands" in " ".join(data.warnings)


def test_a_comment_that_says_survived_is_not_passed_over(read):
    made, sheet = book()
    sheet["A8"].comment = Comment("Did not fail", "")
    with pytest.raises(ValueError, match=r"row 8.*Did not fail"):
        read(made)


def test_a_formula_needs_a_saved_value_and_may_be_a_summary(read):
    made, sheet = book()
    sheet["A9"] = "=B1*2"
    with pytest.raises(ValueError, match=r"row 9.*formula"):
        read(made)
    sheet["A9"] = "=MAX(A2:A8)"
    made.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(calculated := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>60.2</v>", source.read(name)))
    assert strengths(read(calculated.getvalue()))[0] == VALUES


def test_a_lettered_specimen_is_not_a_summary(read):
    assert strengths(read("id,strength\nT,48\nU,52\nV,47\nW,53\nX,50\nY,49\n"))[0] == [48, 52, 47, 53, 50, 49]
