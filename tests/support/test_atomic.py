"""Replacing a file: what stays, what is synced, and what a signal or a full disk leaves."""

import os
import signal
import stat
import subprocess
import sys

import pytest

from jaxcomp.support import atomic


@pytest.fixture
def target(tmp_path):
    (tmp_path / "target").write_text("old text")
    return tmp_path / "target"


def write(path, text):
    with atomic.replacing(path) as file:
        file.write(text.encode())


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_symbolic_links_and_permissions_stay(target):
    target.chmod(0o600)
    os.utime(target, (0, 0))
    (link := target.with_name("link")).symlink_to(target)
    write(link, "new")
    assert contents(target.parent) == {"target": "new", "link": "new"}
    assert (link.is_symlink(), target.stat().st_mode & 0o777, target.stat().st_mtime > 0) == (True, 0o600, True)


def test_the_draft_of_a_private_file_is_private(target):
    target.chmod(0o600)
    with atomic.replacing(target):
        assert [path.stat().st_mode & 0o777 for path in target.parent.iterdir()] == [0o600, 0o600]


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write(pipe, "new")
        assert (reader.read(), pipe.is_fifo()) == ("new", True)


def test_the_file_is_synced_before_it_is_in_place_and_the_folder_after(target, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append((stat.S_ISDIR(os.fstat(file).st_mode), target.read_text()))
    )
    write(target, "new")
    assert synced == [(False, "old text"), (True, "new")]


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_full_disk_or_ctrl_c_leaves_only_the_old_file(target, error, monkeypatch):
    def fail(_):
        raise error

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(error):
        write(target, "new")
    assert contents(target.parent) == {"target": "old text"}


SIGNALLED = """
import signal, sys
from jaxcomp.support import atomic

with atomic.replacing(sys.argv[1]) as file, atomic.replacing(sys.argv[2]) as other:
    file.write(b"new")
    file.flush()
    signal.raise_signal(signal.SIGTERM)
"""


def test_sigterm_leaves_the_old_file_whole_and_makes_no_new_one(target):
    ended = subprocess.run([sys.executable, "-c", SIGNALLED, target, target.with_name("other")])
    assert ended.returncode == -signal.SIGTERM
    assert (target.read_text(), target.with_name("other").exists()) == ("old text", False)
