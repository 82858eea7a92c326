import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_fil.app.exits import RunError
from bids_fil.cli.arguments import parse_options


def subjects(folder, text, encoding="utf-8"):
    (folder / "ids.txt").write_bytes(text.encode(encoding))
    return parse_options(
        [str(folder), "out", "participant", "--subject-label", str(folder / "ids.txt"), "9"]
    ).participants


@given(
    labels=st.lists(st.from_regex("[a-zA-Z0-8]{1,5}", fullmatch=True), min_size=1, max_size=5, unique=True),
    line=st.sampled_from(["{}\n", "sub-{}\r\n", '"{}"\n\n', "{}, ", "# note\nsub-{}/\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_file_lists_subjects(tmp_path_factory, labels, line, encoding):
    assert subjects(tmp_path_factory.getbasetemp(), "".join(map(line.format, labels)), encoding) == (
        *labels,
        "9",
    )


def test_a_table_of_participants_serves_as_the_list(tmp_path):
    assert subjects(tmp_path, "age\tparticipant_id\n30\tsub-01\n") == ("01", "9")


def test_a_table_with_sessions_chooses_them_row_by_row(tmp_path):
    (table := tmp_path / "kept.csv").write_text("Participant ID,Session ID\na,ses-1\nb,1\nb,2\nc,n/a\nd,3\n")
    given = [str(tmp_path), "out", "group", "--participant-label", str(table)]
    assert list(map(parse_options(given).sessions_of, "abc")) == [("1",), ("1", "2"), ()]
    fewer = parse_options([*given, "--session-label", "2"])
    assert {label: fewer.sessions_of(label) for label in fewer.participants} == {"b": ("2",), "c": ("2",)}
    table.write_text("participant_id,session_id\na,1\nb,2\n")
    with pytest.raises(RunError, match="chooses none of the sessions"):
        parse_options([*given, "--session-label", "3"])
    with pytest.raises(RunError, match="Give it to --participant-label"):
        parse_options([*given[:3], "--session-label", str(table)])


@pytest.mark.parametrize(
    ("text", "cause"),
    [("\n# none\n", "lists no label"), ("01\n../02\n", "lists '../02'"), ("01\n#N/A\n", "lists '#N/A'")],
)
def test_an_empty_or_wrong_list_is_not_taken_to_mean_all(tmp_path, text, cause):
    with pytest.raises(RunError, match=f"ids.txt: {cause}"):
        subjects(tmp_path, text)


@pytest.mark.parametrize(("name", "level"), [("subject", "participant"), ("dataset", "group")])
def test_levels_have_the_names_of_the_execution_specification_too(tmp_path, name, level):
    assert parse_options([str(tmp_path), "out", name]).level == level
