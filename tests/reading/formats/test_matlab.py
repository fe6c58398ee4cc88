"""MATLAB's tables, timetables and datetimes, and matrices that each carry their time."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import io

import koopjax

SECONDS = np.arange(100) / 50
VALUES = np.random.default_rng(0).normal(size=(100, 4))
ELAPSED = pd.to_timedelta(20 * np.arange(100), "ms").as_unit("ns").rename("Time")
DATES = (pd.Timestamp("2024-03-04 23:59:59") + ELAPSED).as_unit("ns")


@pytest.fixture(params=["v7", "v7.3"])
def save(request, tmp_path):
    with warnings.catch_warnings(action="ignore"):  # it sets a deprecated option of pandas
        from matio import save_to_mat

    def write(**variables):
        save_to_mat(str(tmp_path / "a.mat"), variables, version=request.param)
        return tmp_path / "a.mat"

    return write


def table(first=0, **options):
    return pd.DataFrame(VALUES[:, first : first + 2], columns=["V", "P"], **options)


@pytest.mark.filterwarnings("ignore::matio.utils.matclass.MatConvertWarning")
class TestObjects:
    @pytest.mark.parametrize("kind", ["table", "durations", "dates"])
    def test_one_table(self, kind, save):
        stored = {
            "table": table().assign(Time=SECONDS),
            "durations": table(index=ELAPSED),
            "dates": table(index=DATES),
        }
        path = save(T=stored[kind], gain=np.array([[2.0]]))
        packed = path.with_suffix(".mat.gz")
        packed.write_bytes(gzip.compress(path.read_bytes()))
        for record in map(koopjax.read, (path, packed)):
            np.testing.assert_array_equal(record.values, VALUES[:, :2])
            assert (record.channels, record.dt) == (("V", "P"), 0.02)

    def test_units_of_a_table(self, save, monkeypatch):
        # mat-io writes no units, so they are added to what it loads.
        import matio

        path = save(T=table(index=ELAPSED))
        loaded = matio.load_from_mat(path, add_table_attrs=True)
        assert "varUnits" in loaded["T"].attrs
        loaded["T"].attrs["varUnits"] = ["kV", "MW"]
        monkeypatch.setattr(matio, "load_from_mat", lambda *_, **__: loaded)
        assert koopjax.read(path).units == ("kV", "MW")

    def test_several_tables(self, save):
        path = save(a=table(index=ELAPSED), b=table(2, index=ELAPSED))
        np.testing.assert_array_equal(koopjax.read(path, variable="b").values, VALUES[:, 2:])
        both = koopjax.read(path, variable="a,b")
        np.testing.assert_array_equal(both.values, VALUES)
        assert (both.channels, both.dt) == (("a.V", "a.P", "b.V", "b.P"), 0.02)

    def test_datetimes_beside_a_matrix(self, save):
        record = koopjax.read(save(when=DATES.to_numpy()[:, None], x=VALUES))
        np.testing.assert_array_equal(record.values, VALUES)
        assert record.dt == 0.02


@pytest.mark.parametrize("rows_later", [0, 10])
def test_each_matrix_may_start_with_its_own_time(rows_later, tmp_path):
    first = np.column_stack([SECONDS, VALUES[:, :2]])
    second = np.column_stack([SECONDS + rows_later / 50, VALUES[:, 2:]])
    io.savemat(tmp_path / "a.mat", {"a": first, "b": second})
    record = koopjax.read(tmp_path / "a.mat", variable="a,b")
    assert (record.channels, record.dt) == (("a_1", "a_2", "b_1", "b_2"), 0.02)
    expected = np.hstack([VALUES[rows_later:, :2], VALUES[: 100 - rows_later, 2:]])
    np.testing.assert_array_equal(record.values, expected)
