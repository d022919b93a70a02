"""A large table is read by column and runs in parts of fixed shapes. It must mean just what a small one does."""

import gzip
import io
import os
import warnings

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import ssrjax as ssr
from ssrjax._cells import arrow, grids
from ssrjax._core import labels, waiting
from tests.support import close

ODD_CELLS = [
    "",
    " ",
    "NA",
    "nan",
    "inf",
    "-3",
    "+4",
    ".5",
    "5.",
    "1e2",
    "1_0",
    "0x1",
    "1,5",
    '"1,234"',
    "1.234",
    ">7",
    "7+",
]
ODD_CELLS += [" 8", "9 ", '" 9"', ' "9"', '"a\nb"', '"open', "٣", "1e999", "mean", "runout", "# note", "007", "----"]


def table_with_flaws(rng):
    """A few cells or rows of a clean table are odd. Most such tables are refused, each in its own words."""
    header = ["lot", "strength", *rng.choice(["stress", "censored", "count", "heat", "id", "unit"], 2, replace=False)]
    makers = {"lot": lambda i: rng.choice(["a", "b", "01"]), "id": lambda i: i + 1, "unit": lambda i: "MPa"}
    makers |= {"censored": lambda i: rng.integers(2), "count": lambda i: rng.integers(1, 4)}
    rows = [[str(makers.get(name, lambda i: round(rng.uniform(5, 9), 2))(i)) for name in header] for i in range(12)]
    for _ in range(rng.integers(3)):
        rows[rng.integers(12)][rng.integers(4)] = rng.choice(ODD_CELLS)
    if rng.random() < 0.4:
        odd = [[""] * 4, [], header, ["# a note", "", "", ""], ["", "MPa", "", ""], ["----", "", "", ""], ["a", "1"]]
        rows.insert(rng.choice([0, 5, 12]), odd[rng.integers(len(odd))])
    mark, end = rng.choice([",", ";", "\t", ", "]), rng.choice(["\n", "\r\n"])
    text = end.join([*["A title"] * int(rng.integers(2)), *map(mark.join, [header, *rows])]) + str(end) * int(
        rng.integers(2)
    )
    options = {"by": "lot"} if rng.random() < 0.7 else {}
    options |= {"covariates": "heat"} if "heat" in header and rng.random() < 0.5 else {}
    return text, options | {"skip_missing": rng.random() < 0.3}


def meaning(source, second, options):
    try:
        with warnings.catch_warnings(action="ignore"):
            data = ssr.read_data(source, second, **options)
    except ValueError as error:
        return str(error)
    return repr(data), data.groups, data.to_frame().to_csv()


def test_a_text_means_the_same_by_column_as_by_row(tmp_path, monkeypatch):
    rng, path, other, taken = np.random.default_rng(0), tmp_path / "tests.csv", tmp_path / "stress.csv", []
    other.write_text("stress\n1\n2\n")
    monkeypatch.setattr(
        grids, "delimited_columns", lambda *args: taken.append(found := arrow.delimited_columns(*args)) or found
    )
    read = 0
    for _ in range(400):
        text, options = table_with_flaws(rng)
        path.write_bytes(text.encode())
        each = []
        for large in (np.inf, 0):
            monkeypatch.setattr(arrow, "LARGE", large)
            each.append(meaning(path, None if "stress" in text else other, options))
        assert each[0] == each[1], text
        read += not isinstance(each[0], str)
    assert read > 150 and sum(columns is not None for columns in taken) > 250


@pytest.mark.parametrize(
    "values",
    [
        pa.array([1.5, 2.5, None, 4.0], pa.float32()),
        pa.array([1, 2, 2**62, None]),
        pa.array([1.5, np.nan, 3.0, 4.0]),
        pa.array([1.5, np.inf, 3.0, 4.0]),
        pa.array(["1.234", "2.345", "3.456", "4.567"]),
        pa.array(["1.5", "nan", None, ">4"]).dictionary_encode(),
        pa.array([[1], [2], [3], [4]]),
    ],
)
@pytest.mark.parametrize("skip_missing", [False, True])
def test_an_arrow_table_means_what_its_cells_do(values, skip_missing):
    table = pa.table({"lot": [10**17, 10**17 + 1] * 2, "strength": values, "stress": [1, 2, 3, 5]})
    cells = pd.DataFrame(
        {
            name: pd.Series(x.to_pylist(), dtype=object)
            for name, x in zip(table.column_names, table.columns, strict=True)
        }
    )
    options = {"by": "lot", "skip_missing": skip_missing}
    assert meaning(table, None, options) == meaning(cells, None, options)


def test_the_last_rows_of_a_long_table_are_still_tried_as_summaries(tmp_path):
    x = np.random.default_rng(0).normal(50, 5, 1000).round(1)
    (path := tmp_path / "tests.csv").write_text(
        "\n".join(map(str, ["strength", *x, x.mean().round(4), x.std(ddof=1).round(4)]))
    )
    with pytest.raises(ValueError, match=r"row 1002: .* is the mean of the values above"):
        ssr.read_data(path, pd.DataFrame({"stress": [1.0, 2.0]}))


@pytest.mark.parametrize("kind", ["csv.gz", "parquet"])
def test_a_file_that_is_cut_off_is_refused(tmp_path, kind):
    table, path = pa.table({"strength": np.arange(1e4), "stress": np.arange(1e4)}), tmp_path / f"tests.{kind}"
    parquet.write_table(table, buffer := io.BytesIO())
    whole = buffer.getvalue() if kind == "parquet" else gzip.compress(table.to_pandas().to_csv(index=False).encode())
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match=r"Cannot (read|unpack)"):
        ssr.read_data(path)


def fleet(seed, count):
    rng = np.random.default_rng(seed)
    lots = rng.permutation(np.repeat(np.arange(count), rng.integers(1, 100, count)))
    return pd.DataFrame({"lot": lots, "x": rng.exponential(1 + lots % 7)})


def analyse(rows):
    return ssr.estimate(ssr.fit(ssr.Sample("x", by="lot", data=rows), ssr.Exponential(rate=1.0), ssr.Exponential))


def test_new_sizes_and_a_new_count_of_groups_compile_nothing(monkeypatch, compilations):
    monkeypatch.setattr(labels, "_ONE_BATCH", 0)
    analyse(fleet(0, 300))
    compilations.clear()
    found, means = analyse(table := fleet(1, 2500)), table.groupby("lot").x.mean()
    close(found.to_frame().value, means / (means + 1), 1e-12)
    assert not compilations


def test_a_terminal_shows_how_many_groups_are_done(monkeypatch):
    monkeypatch.setattr(labels, "_ONE_BATCH", 0)
    seen = []
    monkeypatch.setattr(
        "ssrjax._execute.batch.reached", lambda x: (waiting.reached(x), seen.append(waiting._line.count))
    )
    ssr.fit(ssr.Sample("x", by="lot", data=fleet(1, 2500)), ssr.Exponential(rate=1.0), ssr.Exponential)
    done = [count.before + count.share * count.now for count in seen]
    assert len(set(done)) > 3 and done == sorted(done) and done[-1] == seen[-1].total == 2500


@pytest.mark.slow
def test_a_cluster_gives_one_machines_table_and_each_worker_compiles_once(tmp_path):
    from distributed import Client

    def counted(rows):
        events = []
        listen = lambda name, *_, **__: events.append(name.endswith("backend_compile_duration"))  # noqa: E731
        jax.monitoring.register_event_duration_secs_listener(listen)
        sample = ssr.Sample("x", by="lot", data=rows)
        found = ssr.estimate(ssr.fit(sample, ssr.Exponential(rate=1.0), ssr.Exponential))
        jax.monitoring.unregister_event_duration_listener(listen)
        with open(tmp_path / f"{os.getpid()}.log", "a") as log:
            print(sum(events), file=log)
        return found

    table = fleet(2, 3000)
    table.assign(month=np.arange(len(table)) % 6).to_parquet(tmp_path / "tests", partition_cols=["month"])
    with Client(n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        found = ssr.on_dask(counted, tmp_path / "tests", by="lot")
    pd.testing.assert_frame_equal(found, analyse(table).to_frame(), rtol=1e-11)
    logs = [list(map(int, log.read_text().split())) for log in tmp_path.glob("*.log")]
    assert sum(map(len, logs)) == 6 and all(first and not any(later) for first, *later in logs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": ssr.OneOf()}, "needs the whole table"),
        ({"family": ssr.Normal, "common": "scale"}, "the whole table"),
    ],
)
def test_what_needs_all_the_groups_is_refused_in_pieces(options, message):
    import dask.dataframe

    table = dask.dataframe.from_pandas(fleet(0, 10), 2)
    with pytest.raises(ValueError, match=message):
        ssr.on_dask(lambda rows: ssr.fit_sample(ssr.Sample("x", by="lot", data=rows), **options), table, by="lot")
