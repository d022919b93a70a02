"""Covariates, entries, records and summaries in files and data frames."""

import numpy as np
import pandas as pd
import pytest

import ssrjax as ssr
from tests.support import close


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return ssr.read_data(tmp_path / "data.csv", **options)

    return read


LONG = "role;value;Temp (°C);lot\nstrength;5,5;20,5;7\nstrength;6;80;9\nstrength;7;-10;7\nstress;2;;\nstress;3;;\n"


def test_covariates_belong_to_the_sides_that_have_them(read):
    strength, stress = read(LONG, covariates=["temp", "lot"])
    close(strength.covariates["temp"], [20.5, 80, -10], 0)
    assert strength.categories == (("lot", ("7", "9")),) and stress.covariates is None


def test_a_unit_in_each_cell_leaves_a_quantity_and_other_numbered_labels_are_doubted(read):
    text = "strength;heat;stress\n5;-20,5 °C;1\n6;40°C;2\n"
    close(read(text, covariates="heat").strength.covariates["heat"], [-20.5, 40], 0)
    assert read(text, categories="heat").strength.categories == (("heat", ("-20,5 °C", "40°C")),)
    for cells in (("20 °C", "68 °F"), ("2024-01-31", "2024-02-29")):
        with pytest.warns(UserWarning, match="read as labels.*For a trend"):
            read("strength,x,stress\n5,{},1\n6,{},2\n".format(*cells), covariates="x")


def test_entries_are_known_by_their_heading_but_row_numbers_are_not(read):
    strength, _ = read("strength,strength entry,stress\n5,1.5,1\n6,,2\n7,0,3\n")
    close(strength.entry, [1.5, -np.inf, 0], 0)
    assert read("entry,role,value\n1,strength,5\n2,strength,6\n3,stress,7\n4,stress,8\n").strength.entry is None
    with pytest.warns(UserWarning, match="had to pass.*strength.entry"):
        read("strength,proof load,stress\n5,4.5,1\n6,4.5,2\n")


@pytest.mark.parametrize(
    "text",
    [
        "role,mean,sd,n\nstrength,53.5,5.25,12\nstress,37.5,2,9\n",
        "Lab 4\n\nQuantity;N;Average;Std. dev.;Min\nStress (MPa);9;37,5;2;30\nStrength (N/mm²);12;53,5;5,25;44\n",
        ",Strength,Stress\nMean,53.5,37.5\nStandard deviation,5.25,2\nCount,12,9\n",
        "role,mean,sd,n\n,MPa,MPa,-\nstrength,53.5,5.25,12\nstress,37.5,2,9\nStress as measured in May,,,\n",
        "note,role,mean,sd,n\nstrength test,strength,53.5,5.25,12\nfrom gauges,stress,37.5,2,9\n",
        ",strength,stress\ncount,12,9\nmean,53.5,37.5\nstd,5.25,2\nmin,44,20\n25%,47,25\n50%,50,30\nmax,66,44\n",
        "role,mean (MPa),s.e.,sd (N/mm²),n\nstrength,53.5,1.5,5.25,12\nstress,37.5,0.7,2,9\n",
        "strength mean,strength sd,strength n,stress mean,stress sd,stress n\n53.5,5.25,12,37.5,2,9\n",
    ],
)
def test_summaries_in_any_layout(read, text):
    for sample, (mean, std, n) in zip(read(text), [(53.5, 5.25, 12), (37.5, 2, 9)], strict=True):
        wanted = ssr.Sample.from_summary(mean=mean, std=std, n=n)
        close([sample.lower, sample.counts], [wanted.lower, wanted.counts], 1e-14)


def test_a_summary_may_have_a_column_that_is_ignored(read):
    data = read("role,year,mean,sd,n\nstrength,2021,5,1,4\nstress,2024,2,1,4\n", ignore="year")
    close(ssr.fit(*data, ssr.Normal).stress.loc, 2, 1e-12)


def test_groups_of_summaries_and_of_records(read):
    text = "lot,role,mean,sd,n\nA,strength,5,1,4\nA,stress,2,1,4\nB,stress,3,1,5\nB,strength,7,2,9\n"
    close(ssr.fit(*read(text, by="lot"), ssr.Normal).strength.loc, [5, 7], 1e-12)
    data = read("site,strength,stress\nA,1,1\nA,4,2\nB,2,3\nB,3,4\nB,9,\n", by="site", records="upper")
    close(ssr.fit(*data, ssr.Exponential).strength.rate, [2 / 4, 3 / 9], 1e-12)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG.replace("80", "8O"), {"covariates": "temp"}, "row 3, column Temp.*'8O' is not a number"),
        (LONG.replace("80", ""), {"covariates": "temp"}, "row 3, column Temp.*missing"),
        (LONG, {"covariates": "size"}, "no column 'size'"),
        ("strength,strength entry,stress\n5,1.5,1\n6,6.5,2\n", {}, "row 3.*entry is above"),
        ("strength,stress\n5,1\n6,2\n4,3\n", {"records": {"strength": "upper"}}, "row 4.*does not beat"),
        ("role,mean,sd,n\nstrength,53,-5,12\nstress,37,2,9\n", {}, "row 2, column 3: the standard deviation"),
        ("role,mean,sd,n\nstrength,53,5,12\nstrength,54,5,12\nstress,37,2,9\n", {}, "more than one summary"),
        *[
            (f"role,mean,{spread},n\nstrength,53,5,12\nstress,37,2,9\n", {}, "no sample standard deviation")
            for spread in ("SE", "Std. Error", "variance", "CV (%)", "STDEV.P", "sd (population)")
        ],
        (",strength,stress\nmean,53,37\nsd,5,2\n", {}, "holds summaries, but no count"),
        ("role,mean,sd (%),n\nstrength,53,5,12\nstress,37,2,9\n", {}, "same unit as the mean"),
        ("role,mean,sd,n\n,GPa,MPa,\nstrength,53,5,12\nstress,37,2,9\n", {}, "same unit as the mean"),
        ("strength (kN),strength entry (N),stress (kN)\n900,800,5\n950,800,6\n", {}, "different units"),
        ("strength,strength entry,stress\nkN,N,kN\n900,800,5\n950,800,6\n", {}, "different units"),
        ("role,unit,mean,sd,n\nstrength,MPa,53,5,12\nstress,ksi,37,2,9\n", {}, "different units"),
        ("role,mean,sd,n\nstrength,53,5,12\nstress,37,2,9\nTotal,90,7,21\n", {}, "row 4, column 1: 'Total' labels"),
        (",Strength,Stress\nUnit,MPa,ksi\nMean,53,37\nSD,5,2\nn,12,9\n", {}, "different units"),
        (
            "strength mean,strength sd,strength n,stress mean,stress sd,stress n\nMPa,,,ksi,,\n53,5,9,37,2,9",
            {},
            "units",
        ),
    ],
)
def test_errors_name_the_cell(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_data_frames_go_in_by_column_name():
    lots = pd.Categorical([3, 1, 3], [3, 2, 1])
    frame = pd.DataFrame({"strength": [5.1, 6.0, 7.0], "strength runout": [False, True, False], "lot": lots})
    frame["stress"] = [1.234, 2.0, None]
    sample = ssr.Sample("strength", censored="strength runout", covariates=["lot"], data=frame)
    assert sample.categories == (("lot", ("3", "1")),)
    data = ssr.read_data(frame, categories="lot")
    close([sample.upper, data.strength.upper], [[5.1, np.inf, 7]] * 2, 0)
    close(data.to_frame().query("role == 'stress'")["lower"], [1.234, 2], 0)
    with pytest.raises(ValueError, match="Did you mean 'strength'"):
        ssr.Sample("strenght", data=frame)
