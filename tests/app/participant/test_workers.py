import os
import signal

import pytest

from bids_fil.app.inputs.discovery import find_jobs, open_dataset
from bids_fil.app.options import Options
from bids_fil.app.outputs.records import read_subject
from bids_fil.app.participant import workers
from bids_fil.app.participant.labeller import Labeller, Status
from tests.fakes import fake_model, write_dataset
from tests.runs import contents, finish, run, start, t1w


def test_workers_equal_one_process_and_survive_a_kill(tmp_path):
    raw = write_dataset(tmp_path / "raw", t1w("01"), t1w("02"), t1w("03"))
    (raw / t1w("01")).write_bytes(b"")
    code, log = finish(start(raw, tmp_path / "many", FAKE_SIDE_BY_SIDE="1", FAKE_CRASH="sub-02"))
    assert code == 65
    assert "Scans at a time: 2. Threads for each: 1." in log
    assert "ERROR sub-01_T1w.nii.gz: the file is empty" in log
    assert "was killed" in read_subject(tmp_path / "many", "02").failures[0].message
    run(raw, tmp_path / "one", "--participant-label", "01", "03")
    assert {k: v for k, v in contents(tmp_path / "many").items() if "sub-02" not in k} == contents(
        tmp_path / "one"
    )


def test_ctrl_c_ends_the_workers_too(tmp_path):
    raw = write_dataset(tmp_path / "raw", t1w("01"), t1w("02"))
    process = start(raw, tmp_path / "out", FAKE_SIDE_BY_SIDE="1", FAKE_HANG="sub-")
    worker = next(int(line.split()[-1]) for line in process.stderr if "Hanging" in line)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    code, log = finish(process)
    assert code == 130
    assert "Traceback" not in log
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


def test_running_tasks_fit_the_memory_together_and_share_the_cores(tmp_path, monkeypatch):
    running, snapshots, threads = [], [], {}

    class Worker:
        def __init__(self, options, cores, threads):
            self.connection = self

        def send(self, task):
            self.subject = task[0].name.subject
            running.append(self.subject)
            snapshots.append("".join(running))

        def allow(self, count):
            threads.setdefault(self.subject, []).append(count)

        def receive(self):
            running.remove(self.subject)
            return [Status.LABELLED]

    monkeypatch.setattr(workers, "_Worker", Worker)
    monkeypatch.setattr(workers, "wait", list)  # the oldest task ends first
    monkeypatch.setattr(workers, "_stop", len)
    options = Options(write_dataset(tmp_path, *map(t1w, "abcdef")), tmp_path / "out")
    dataset = open_dataset(options)
    tasks = [tuple(find_jobs(dataset, subject, options)) for subject in "abcdef"]
    weighed = zip(tasks, [2, 2, 2, 2, 7, 11], strict=True)
    results = workers.run_side_by_side(Labeller(options, [fake_model()], []), weighed, 3, 12, 10, print)
    assert [task[0].name.subject for task, _ in results] == list("abcdef")
    assert snapshots == ["a", "ab", "abc", "bcd", "de", "f"]
    assert threads == {"a": [4], "b": [4, 4], "c": [4, 4, 6], "d": [4, 6, 6], "e": [6, 12], "f": [12]}
