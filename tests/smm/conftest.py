import sqlite3

import pytest


@pytest.fixture(autouse=True)
def without_waiting_for_the_disk(monkeypatch):
    """Checkpoints wait for each write to be safe, which takes most of the time."""
    connect = sqlite3.connect

    def quick(*args, **options):
        database = connect(*args, **options)
        database.execute("PRAGMA synchronous = OFF")
        return database

    monkeypatch.setattr(sqlite3, "connect", quick)
