from bids_fil.io.text import read_table
from tools.data import IXI_CHECK, IXI_TRAIN, DataFolder, main


def test_the_check_names_what_is_missing_or_empty(tmp_path, capsys):
    data = DataFolder(tmp_path)
    for path in data.expected_files():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("content")
    assert main([str(tmp_path)]) == 0
    data.head_map(7).unlink()
    data.validation_scan(1004, 2).labels.write_text("")
    assert main([str(tmp_path)]) == 1
    named = [
        line.rpartition("/")[2] for line in capsys.readouterr().out.splitlines() if line.startswith("missing")
    ]
    assert named == ["sub-1004_ses-2_dseg.nii.gz", "head-07.nii.gz"]


def test_the_real_folder_is_complete_and_split_as_it_says(shared_data):
    assert main([str(shared_data)]) == 0
    people = read_table(shared_data / "ixi-2mm/participants.tsv")
    for use, subjects in ("train", IXI_TRAIN), ("check", IXI_CHECK):
        assert [row["participant_id"] for row in people if row["use"] == use] == [
            f"sub-IXI{n:03}" for n in subjects
        ]
