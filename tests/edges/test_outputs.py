"""Outputs that are not plain new files: pipes, open streams, links, read-only files and full disks."""

import json
import os
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

import momentsdp as ms
from momentsdp.textio import long_json
from momentsdp.textio.atomic import replacing
from momentsdp.textio.journal import Journal
from tests.edges.processes import finished

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it uses POSIX links, owners and limits")
NOBODY = 65534


def write(path, content=b"new"):
    with replacing(path) as stream:
        stream.write(content)


@contextmanager
def ordinary_user():
    """In a folder of its own, since root may write anything."""
    was_root = os.geteuid() == 0
    if was_root:
        os.seteuid(NOBODY)
    try:
        with tempfile.TemporaryDirectory(dir="/tmp") as name:
            yield Path(name)
    finally:
        if was_root:
            os.seteuid(0)


@contextmanager
def room_for(size):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("plot", [[], pytest.param(["--plot", "plan.svg"], marks=pytest.mark.slow)])
def test_files_are_written_though_nobody_reads_standard_output(plot, folder):
    reader, writer = os.pipe()
    os.close(reader)
    ended = finished(folder, "solve", "inventory-12", "-o", "plan.csv", *plot, stdout=writer)
    os.close(writer)
    assert (ended.status, ended.err) == (0, "")
    assert len((folder / "plan.csv").read_text().splitlines()) == 14
    assert all((folder / name).exists() for name in plot[1:])


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_full_standard_output_is_an_error_and_a_full_file_hides_no_answer(folder, command):
    with open("/dev/full", "w") as full:
        ended = finished(folder, "example", stdout=full)
    assert (ended.status, ended.err) == (2, "Error: cannot write standard output: No space left on device\n")
    assert command("solve", "inventory-12", "-o", "/dev/full").status == 2
    assert "112" in command.out
    assert "cannot write /dev/full" in command.err


@pytest.mark.parametrize("name", ["out.csv", "/dev/stdout", "log"])
def test_standard_output_by_name_is_appended_to(name, folder):
    (folder / "out.csv").symlink_to("/dev/fd/1")
    (folder / "log").write_text("earlier\n")
    script = "from momentsdp.textio.atomic import replacing\nprint('before')\n"
    script += f"with replacing({name!r}) as stream: stream.write(b'plan ')"
    with (folder / "log").open("a") as log:
        assert finished(folder, script=f"{script}\nprint('after')", stdout=log).status == 0
    assert (folder / "log").read_text() == "earlier\nbefore\nplan after\n"
    if name != "log":
        assert finished(folder, script=script, stdout=subprocess.PIPE).out == "before\nplan "


def test_a_read_only_file_is_refused_and_a_writable_one_in_a_read_only_folder_is_not():
    with ordinary_user() as folder:
        for name, mode in (("kept", 0o444), ("open", 0o644)):
            (folder / name).write_text("older and longer")
            (folder / name).chmod(mode)
        with pytest.raises(ms.FormatError, match="kept: it is read-only"):
            write(folder / "kept")
        folder.chmod(0o555)
        write(folder / "open")
        with pytest.raises(ms.FormatError, match=r"folder .* is read-only"):
            write(folder / "another")
        assert {path.name: path.read_text() for path in folder.iterdir()} == {"kept": "older and longer", "open": "new"}


def test_an_output_is_checked_before_the_solve(command, folder, monkeypatch):
    monkeypatch.setattr("momentsdp.textio.atomic._may_write", lambda path: False)
    (folder / "plan.csv").write_text("keep")
    command.refuses("solve", "inventory-12", "-o", "plan.csv", saying="plan.csv: it is read-only")
    assert (folder / "plan.csv").read_text() == "keep"


@pytest.mark.parametrize("content", [b"new", b"new, and much longer"])
def test_links_and_modes_are_kept(content, folder):
    (folder / "a").write_text("older")
    (folder / "a").chmod(0o600)
    (folder / "soft").symlink_to("a")
    write("soft", b"between")
    os.link("a", "twin")
    write("a", content)
    assert (folder / "twin").read_bytes() == (folder / "soft").read_bytes() == content
    assert (folder / "soft").is_symlink()
    assert (folder / "a").stat().st_mode & 0o777 == 0o600


def test_a_file_that_is_written_in_place_survives_a_full_disk(folder):
    (folder / "a").write_text("older")
    os.link("a", "twin")
    with pytest.raises(ms.FormatError, match="too large"), ExitStack() as limits, replacing("a") as stream:
        stream.write(b"x" * 100)
        stream.flush()
        limits.enter_context(room_for(50))
    assert (folder / "a").read_text() == "older"


def test_a_journal_takes_back_a_record_that_does_not_fit(folder):
    with (
        pytest.raises(ms.FormatError, match=r"cannot write r\.jsonl"),
        room_for(30),
        Journal(Path("r.jsonl"), "job") as journal,
    ):
        journal.append({"job": "a"})
        journal.append({"job": "b", "text": "x" * 100})
    assert (folder / "r.jsonl").read_text() == '{"job": "a"}\n'


def test_a_journal_may_be_a_pipe():
    reader, writer = os.pipe()
    with Journal(Path(f"/dev/fd/{writer}"), "job") as journal:
        journal.append({"job": "a"})
    os.close(writer)
    with open(reader) as stream:
        assert json.load(stream) == {"job": "a"}


def test_whole_numbers_of_any_length_are_exact_json():
    content = {"counts": [10**5000 + 7, -(10**700), 3], "text": "9" * 5000, "real": 0.5}
    text = long_json.dumps(content)
    assert text.startswith('{"counts": [1' + "0" * 4999 + "7, -1")
    assert long_json.loads(text) == content
