import codecs
import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_fil import InputError
from bids_fil.io.text import MAX_TEXT_BYTES, read_json, read_settings, read_table, read_text, tsv_text

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
CELLS = st.text("aZ9 é,;\"'=+-@", min_size=1, max_size=8).map(str.strip).filter(bool)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")

    def save(content, name="table.tsv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return save


@given(
    rows=st.lists(st.tuples(CELLS, CELLS).filter(lambda row: "'" not in row[0][0] + row[1][0]), max_size=4),
    encoding=st.sampled_from(ENCODINGS),
    delimiter=st.sampled_from("\t,;"),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    above=st.sampled_from([[], [["Regions, draft 2; final"]], [["Regions", "", ""], []]]),
    header=st.sampled_from([["index", "name"], ["Index", " NAME "], ["index", "name", ""]]),
)
def test_a_table_reads_the_same_however_it_was_saved(
    save, rows, encoding, delimiter, line_end, quoting, above, header
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    writer.writerows([*above, header, [], *rows, ["", ""]])
    table = read_table(save(text.getvalue().encode(encoding)), required=("index", "name"))
    assert table == [{"index": index, "name": name} for index, name in rows]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Study\nid;age\n1;2,5\n", [{"id": "1", "age": "2,5"}]),
        ("sep=;\nid;age\n1;2\n", [{"id": "1", "age": "2"}]),
        ("id\tnote\n1\ta, b, c\n2\n", [{"id": "1", "note": "a, b, c"}, {"id": "2", "note": ""}]),
        ('id\tnote\n1\t"tall\n2\tn/a\n', [{"id": "1", "note": '"tall'}, {"id": "2", "note": "n/a"}]),
        ('id,note\n1,"two\nlines"\n', [{"id": "1", "note": "two\nlines"}]),
        ("id\tage\t\n1\t2\tnote\n", [{"id": "1", "age": "2"}]),
        ("id\n01\n", [{"id": "01"}]),
    ],
)
def test_the_header_is_found_without_required_columns(save, text, expected):
    assert read_table(save(text)) == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("\n\t\n", "empty"),
        ("number\tname\n1\tPons\n", r"columns index, name, found 'number\\tname'"),
        ("index,name,Name\n", "two columns are called 'name'"),
        ("index,name\n\n1,Pons, left\n", "line 3 has 3 cells"),
        ('index,name\n1,"Pons\n2,Vermis\n', "double quotes"),
        (b"PK\x03\x04\x14\x00", "workbook"),
        (b"\x89PNG\x00\x00\x01", "binary"),
        (codecs.BOM_UTF8 + b"caf\xe9", "not valid UTF-8"),
    ],
)
def test_refused_tables(save, content, cause):
    with pytest.raises(InputError, match=f"^table.tsv: .*{cause}"):
        read_table(save(content), required=("index", "name"))


def test_a_required_column_may_be_written_as_words(save):
    assert read_table(save("Participant ID\nsub-01\n"), ["participant_id"]) == [{"participant_id": "sub-01"}]


def test_a_huge_file_is_refused(save):
    with pytest.raises(InputError, match="limit of 32 MiB"):
        read_text(save(b"x" * (MAX_TEXT_BYTES + 1)))


def test_a_guessed_code_page_is_reported(save, caplog):
    assert read_text(save(b"Broca\x92s caf\xe9")) == "Broca\u2019s café"
    assert read_text(save("café".encode() + b"\x92s")) == "café\u2019s"
    assert "Windows-1252" in caplog.text


@given(st.binary(max_size=40) | st.text('ab\t,;"\n\r{}[]:=1', max_size=40))
def test_any_content_is_read_or_refused_by_name(save, content):
    for read in (read_table, read_json, read_settings):
        try:
            read(save(content))
        except InputError as error:
            assert str(error).startswith("table.tsv: ")


@given(st.lists(st.tuples(CELLS, CELLS), max_size=4))
def test_written_text_is_no_formula_and_reads_back(save, rows):
    text = tsv_text(["=a", "b"], rows)
    for cells in csv.reader(io.StringIO(text), delimiter="\t"):
        assert all(cell[0] not in "=+-@" or cell[1:].isdigit() for cell in cells)
    assert read_table(save(text)) == [{"=a": a, "b": b} for a, b in rows]


def test_values_are_written_as_bids_spells_them():
    row = [None, np.nan, "", np.float32(0.1), 1234567.5, np.int64(-3), True, "\t=a\r\nb"]
    assert tsv_text("abcdefgh", [row]).splitlines()[1].split("\t") == (
        ["n/a", "n/a", "n/a", "0.1", "1234567.5", "-3", "true", "'=a b"]
    )


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_json_and_toml_from_windows(save, encoding):
    expected = {"name": "Gehörn", "seed": 3}
    as_json = '{\r\n"name": "Gehörn", "seed": 3}\r\n'.encode(encoding)
    assert read_json(save(as_json)) == read_settings(save(as_json, "settings.txt")) == expected
    assert (
        read_settings(save('name = "Gehörn"\r\nseed = 3\r\n'.encode(encoding), "settings.toml")) == expected
    )


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.json", '{\n"seed": 1\n"shifts": 2}', "line 3"),
        ("a.json", "[1]", "JSON object"),
        ("a.json", '{"seed": 1, "seed": 2}', "'seed' has two different values"),
        pytest.param("a.json", "[" * 100_000, "JSON", id="nested"),
        ("a.toml", "seed: 1", "TOML.*line 1"),
    ],
)
def test_refused_settings(save, name, text, cause):
    with pytest.raises(InputError, match=f"^{name}: .*{cause}"):
        read_settings(save(text, name))


@pytest.mark.parametrize("quote", ["", '"'])
def test_stray_quotes_in_two_rows_swallow_nobody(save, quote):
    text = f'id\tnote\tage\n{quote}a{quote}\t"\t30\n{quote}b{quote}\t"\t40\n'
    assert read_table(save(text)) == [
        {"id": "a", "note": '"', "age": "30"},
        {"id": "b", "note": '"', "age": "40"},
    ]
    with pytest.raises(InputError, match="cannot split line 3"):
        read_table(save(text.replace("\t", ",")))


def test_a_note_may_run_over_two_lines(save):
    assert read_table(save('id,note,age\na,"moved,\nrepeated",30\n'))[0]["note"] == "moved,\nrepeated"
