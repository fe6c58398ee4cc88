"""Delimited text as people save it gives the record of the clean file, or names the cause."""

import gzip
import re
import subprocess
import sys

import numpy as np
import pytest

import koopjax
from koopjax import InputError
from koopjax._io import limits


def european(text, delimiter=";"):
    return text.replace(",", delimiter).replace(".", ",")


def after_line(text, number, extra):
    lines = text.splitlines()
    return "\n".join([*lines[:number], extra, *lines[number:]]) + "\n"


def quoted(text, delimiter=","):
    return "".join(",".join(f'"{c}"' for c in line.split(delimiter)) + "\n" for line in text.splitlines())


SAME = {
    "clean": lambda t: t,
    "no final newline": lambda t: t.rstrip(),
    "windows": lambda t: t.replace("\n", "\r\n") + "\x1a",
    "doubled returns": lambda t: t.replace("\n", "\r\r\n"),
    "old mac": lambda t: t.replace("\n", "\r"),
    "utf-8 mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "gzip": lambda t: gzip.compress(t.encode()),
    "semicolons": lambda t: t.replace(",", ";"),
    "bars": lambda t: t.replace(",", " | "),
    "spaces": lambda t: "  " + t.replace(",", "   ").replace("\n", " \n  "),
    "tabs and spaces": lambda t: re.sub(r",(.*),", r"\t\1  ", t).replace(",", " "),
    "padded": lambda t: t.replace(",", " , "),
    "decimal commas": european,
    "decimal commas, tabs": lambda t: european(t, "\t"),
    "decimal commas, spaces": lambda t: european(t, " "),
    "decimal commas, quoted": lambda t: quoted(european(t), ";"),
    "quoted": quoted,
    "thousands": lambda t: re.sub(r",1(2\d\d\.\d+)", r',"1,\1"', t),
    "european thousands": lambda t: re.sub(r";1(2\d\d,)", r";1.\1", european(t)),
    "spaced thousands": lambda t: re.sub(r";1(2\d\d,)", ";1\u202f\\1", european(t)),
    "typeset minus": lambda t: t.replace("-", "−"),
    "ledger negatives": lambda t: re.sub(r"-([\d.]+)", r"(\1)", t),
    "fortran exponents": lambda t: re.sub(r"(\d)\n", r"\1D+00\n", t),
    "separator hint": lambda t: "sep=;\n" + t.replace(",", ";"),
    "title": lambda t: "Export of 2024-03-04, PMU 7\n\n" + t,
    "padded title": lambda t: "Results,,,\n" + t,
    "settings": lambda t: "Station,North\nRate,30\nStart:,2024-03-04,,\n30\n" + t,
    "comments": lambda t: after_line("# made by hand\n% 1,2,3,4\n" + t, 30, "# a, remark"),
    "commented header": lambda t: "# a title\n# " + t,
    "commented header, spaces": lambda t: "# " + t.replace(",", " "),
    "units row": lambda t: after_line(t, 1, "s,kV,Hz,MW"),
    "kind and units rows": lambda t: after_line(t, 1, "T,VM,F,PW\n[s],[kV],[Hz],[MW]"),
    "ruled header": lambda t: after_line(t, 1, "----,---,----,---"),
    "blank after header": lambda t: after_line(t, 1, ""),
    "empty rows": lambda t: after_line(t, 20, ",,,\n\n  ") + ",,,\n,,,\n",
    "repeated header": lambda t: after_line(t, 31, "Time,V,Freq,P"),
    "footer": lambda t: t + "\nEnd of data",
    "trailing separators": lambda t: t.replace("\n", ",,\n"),
    "trailing separators below": lambda t: re.sub(r"(\d)\n", r"\1,\n", t),
    "trailing separator above": lambda t: t.replace("\n", ",\n", 1),
    "leading separator": lambda t: re.sub(r"(?m)^(?=.)", ",", t),
    "row numbers of R": lambda t: "".join(
        f'"{i}",{line}' if i else line for i, line in enumerate(t.splitlines(keepends=True))
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_form_reads_as_the_clean_file(form, table, read_text):
    record = read_text(SAME[form](table.to_csv(index=False)))
    assert record.channels == ("V", "Freq", "P")
    np.testing.assert_array_equal(record.values, table.to_numpy()[:, 1:])
    assert (record.dt, record.starts, record.warnings) == (1 / 30, (0,), ())


@pytest.mark.parametrize(
    ("name", "encoding"), [("Spannung Süd [°]", "cp1252"), ("Напряжение на шинах подстанции", "cp1251")]
)
def test_legacy_code_page(name, encoding, table, read_text):
    record = read_text(table.rename(columns={"V": name}).to_csv(index=False).encode(encoding))
    assert record.channels[0] == name
    assert encoding in record.notes[0]


@pytest.mark.parametrize(
    ("header", "names", "units"),
    [
        ("", ("x0", "x1", "x2"), ("", "", "")),
        ("Time,101,102,103\n", ("101", "102", "103"), ("", "", "")),
        (",101,102,103\n", ("101", "102", "103"), ("", "", "")),
        ("0,1,2,3\n", ("1", "2", "3"), ("", "", "")),
        ("Time,,V,V\n", ("x0", "V", "V#2"), ("", "", "")),
        ('Time,"V\n[kV]","a, b",f (Hz)\n', ("V [kV]", "a, b", "f (Hz)"), ("kV", "", "Hz")),
        ("Time,A,A,B\nT,VM,F,VM\nsec,kV,Hz,kV\n", ("A VM", "A F", "B VM"), ("kV", "Hz", "kV")),
        (",North,,South\nTime,V,F,V\n", ("North V", "North F", "South V"), ("", "", "")),
    ],
)
def test_names(header, names, units, table, read_text):
    record = read_text(header + table.to_csv(index=False, header=False))
    assert (record.channels, record.units, record.dt) == (names, units, 1 / 30)
    np.testing.assert_array_equal(record.values, table.to_numpy()[:, 1:])


@pytest.mark.parametrize("header", ["'Time' 'V 1' 'F 1' 'P 1'", "Time (s)   V 1   F 1   P 1"])
def test_names_with_spaces_over_spaced_data(header, table, read_text):
    record = read_text(f"{header}\n" + table.to_csv(index=False, header=False, sep=" "))
    assert record.channels == ("V 1", "F 1", "P 1")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_file_longer_than_its_sampled_head(encoding, ending, read_text):
    values = np.random.default_rng(0).normal(size=5000).tolist()
    lines = ["Time,Süd", *(f"{k / 50},{value!r}" for k, value in enumerate(values))]
    lines.insert(4000, "# a remark")
    record = read_text(ending.join(lines).encode(encoding))
    assert (record.channels, record.dt, record.starts) == (("Süd",), 0.02, (0,))
    assert record.values[:, 0].tolist() == values


def test_first_sample_of_whole_numbers_is_not_a_header(read_text):
    record = read_text("0,1\n" + "".join(f"{k / 10},{np.cos(k / 10)}\n" for k in range(1, 30)))
    assert (len(record.values), record.dt) == (30, 0.1)


@pytest.mark.parametrize(
    "mark", ["", "NaN", "n/a", " NULL ", "-", "#N/A", "#DIV/0!", "-inf", "-9999", "9.91e37"]
)
@pytest.mark.parametrize("row", [0, 20])
def test_missing_value_costs_its_row(mark, row, table, read_text):
    marked = table.astype(object)
    marked.loc[row, "V"] = mark
    record = read_text(marked.to_csv(index=False))
    np.testing.assert_array_equal(record.values, table.drop(index=row).to_numpy()[:, 1:])
    assert record.starts == ((0, 20) if row else (0,))
    assert record.warnings == ("Left out 1 of the 60 rows, for missing values or uneven steps.",)


def test_unreadable_cell_is_missing_with_a_warning(table, read_text):
    marked = table.astype(object)
    marked.loc[20, "V"] = "about 1230"
    record = read_text(marked.to_csv(index=False))
    assert record.starts == (0, 20)
    assert "'about 1230'" in record.warnings[0]


def test_row_of_totals_is_left_out(table, read_text):
    record = read_text(table.to_csv(index=False) + "Mean,1230.1,60.0,0.1\n")
    np.testing.assert_array_equal(record.values, table.to_numpy()[:, 1:])


def test_short_row_of_spaced_data_is_not_shifted(table, read_text):
    lines = table.to_csv(index=False, sep=" ").splitlines()
    lines[21] = "0.667 60.01 0.5"
    assert read_text("\n".join(lines)).starts == (0, 20)


@pytest.mark.parametrize("text", ["V\n1.5\n2.25\n1.75\n", "V\n1,5\n2,25\n1,75\n", "1.5\n2.25\n1.75"])
def test_one_column(text, read_text):
    assert read_text(text).values.tolist() == [[1.5], [2.25], [1.75]]


def test_ambiguous_comma_asks_for_the_mark(read_text):
    text = "a\tb\n1,234\t5\n1,567\t9\n1,111\t2\n"
    with pytest.raises(InputError, match=r"'1,234'.*--decimal"):
        read_text(text)
    assert read_text(text, decimal="comma").values[0, 0] == 1.234
    assert read_text(text, decimal="point").values[0, 0] == 1234


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda t: "", "empty"),
        (lambda t: " \n\n", "empty"),
        (lambda t: t.splitlines()[0], "No rows of numbers"),
        (lambda t: "\n".join(t.splitlines()[:2]), "fewer than two rows"),
        (lambda t: t[:-12], "truncated"),
        (lambda t: t.encode("utf-16")[:-1], "cut off"),
        (lambda t: gzip.compress(t.encode())[:-40], "truncated"),
        (lambda t: t.replace(".", ","), "decimal commas"),
        (lambda t: after_line(t, 9, "0.3,1,2,3,4"), "Line 10 has 5 fields"),
        (lambda t: np.random.default_rng(0).bytes(5000), "binary"),
        (lambda t: "word," * 300_000, "first line"),
        (lambda t: "Dear reader,\nthis is a letter.\n", "No rows of numbers"),
    ],
)
def test_refusal_names_the_cause(damage, cause, table, read_text):
    with pytest.raises(InputError, match=cause):
        read_text(damage(table.to_csv(index=False)))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_oversized_file_is_refused(pack, read_text, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="too large"):
        read_text(pack(b"1.5,2.5\n" * 2000))


def test_paths_that_are_not_files(tmp_path):
    for source, cause in [
        (tmp_path, "folder"),
        (tmp_path / "absent.csv", "no such file"),
        ([1], "takes a path"),
    ]:
        with pytest.raises(InputError, match=cause):
            koopjax.read(source)


def test_plain_text_needs_no_slow_imports(table, tmp_path):
    table.to_csv(tmp_path / "pmu.csv", index=False)
    script = (
        "import sys, koopjax; from koopjax._cli.inspection import describe; import koopjax._noise.sigma;"
        "describe(koopjax.read('pmu.csv'), ''); print({'pandas', 'scipy', 'jax'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.strip() == "set()", done.stderr


def test_a_row_of_totals_under_date_stamps_is_no_sample(tmp_path):
    rows = [f"2024-03-14 10:00:{k / 10:06.3f},{230 + k % 7}.5,{231 + k % 3}.25" for k in range(40)]
    (tmp_path / "pmu.csv").write_text("\n".join(["Timestamp,Va,Vb", *rows, "Total,9193.5,9240.25\n"]))
    record = koopjax.read(tmp_path / "pmu.csv")
    assert (record.channels, len(record.values), record.dt) == (("Va", "Vb"), 40, pytest.approx(0.1))


def test_a_first_sample_with_a_word_in_it_is_not_lost_in_silence(table, read_text):
    record = read_text(table.to_csv(index=False).replace("\n0.0,", "\nca. 0.0,"))
    assert len(record.values) == 59
    assert "'ca. 0.0'" in record.warnings[0]
