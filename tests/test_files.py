"""Files are written whole."""

import os

from gym_resetting._files import write_atomically


def test_an_atomic_write_syncs_its_folders(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    write_atomically(tmp_path / "new" / "file", b"")
    assert synced == [
        p.stat().st_ino for p in (tmp_path / "new" / "file", tmp_path / "new", tmp_path)
    ]
