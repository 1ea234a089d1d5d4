import os

import pytest

from allpole import FileError
from allpole._io.files import atomic_write, check_input, check_output, make_folder

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links, pipes and modes")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.txt").write_text("old")
    (tmp_path / "empty.txt").touch()
    return tmp_path


@pytest.mark.parametrize(
    ("name", "cause"), [("none.txt", "no such file"), (".", "a folder"), ("empty.txt", "empty")]
)
def test_bad_input_names_its_cause(name, cause):
    with pytest.raises(FileError, match=f"cannot read {name}: .*{cause}"):
        check_input(name)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (".", "a folder"),
        ("new/", "a folder"),
        ("none/new.txt", "no folder"),
        ("./old.txt", "also an input"),
        ("x" * 300, "cannot write"),
    ],
)
def test_bad_output_names_its_cause(name, cause):
    with pytest.raises(FileError, match=cause):
        check_output(name, inputs=[None, "old.txt"])


@posix_only
def test_pipe_is_refused_and_not_waited_for():
    os.mkfifo("pipe")
    for check in (check_input, check_output):
        with pytest.raises(FileError, match="a pipe"):
            check("pipe")


def test_folders_are_made_but_not_over_files(folder):
    assert make_folder("a/b") == make_folder("a/b")
    assert (folder / "a/b").is_dir()
    for name in ("old.txt", "old.txt/below"):
        with pytest.raises(FileError, match=name):
            make_folder(name)


@pytest.mark.parametrize("name", ["old.txt", "new.txt"])
@pytest.mark.parametrize(
    ("raised", "seen"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, FileError)]
)
def test_failed_write_changes_nothing(name, raised, seen, folder):
    def fail():
        with atomic_write(name) as draft:
            draft.write_text("half")
            raise raised

    with pytest.raises(seen):
        fail()
    assert {p.name: p.read_text() for p in folder.iterdir()} == {"old.txt": "old", "empty.txt": ""}


@posix_only
def test_write_goes_through_a_link_and_keeps_permissions(folder):
    os.chmod("old.txt", 0o640)
    os.symlink("old.txt", "link.txt")
    with atomic_write("link.txt") as draft:
        draft.write_text("new")
    assert (folder / "link.txt").is_symlink()
    assert (folder / "old.txt").read_text() == "new"
    assert os.stat("old.txt").st_mode & 0o777 == 0o640
