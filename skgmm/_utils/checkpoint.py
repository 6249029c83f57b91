"""Checkpoint files: SQLite databases of named arrays, which run no code on loading."""

import hashlib
import io
import json
import os
import sqlite3
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from skgmm._utils.linalg import Array
from skgmm.exceptions import CheckpointError
from skgmm.storage import option_defaults

FORMAT_VERSION = 1
APPLICATION_ID = 0x736B676D
REMEDY = "It is left as it is. Give `checkpoint` another path, or delete the file."
# Options that change no result.
HARMLESS = ("n_jobs", "verbose", "checkpoint", "scoring")
# Sample results may differ by this share between machines.
ROUNDING = 1e-9


def options_of(estimator: Any) -> dict[str, Any]:
    return deciding_options(estimator.get_params(deep=False))


def deciding_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that can change a result, in a fixed order."""
    options = dict(sorted(given.items()))
    if options.get("weight_type") == "auto":
        options["weight_type"] = "frequency"  # it only adds a warning
    if options.get("tol") == "auto":
        options["tol"] = 1e-4  # the default in older files
    return {name: value for name, value in options.items() if name not in HARMLESS}


def describe(value: Any) -> Any:
    """Reduce an argument to plain data that is the same in every process."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int | float | np.number):
        return repr(float(value))
    if isinstance(value, dict):
        return [[str(key), describe(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if hasattr(value, "get_params"):
        return [type(value).__name__, describe(options_of(value))]
    if hasattr(value, "estimate") and hasattr(value, "cov"):
        return describe([value.index, value.estimate, value.cov])
    if callable(value):
        # Functions are recognised by what they return, not by their names.
        return "function"
    if sparse.issparse(value):
        cells = value.tocsr()
        return describe([cells.shape, cells.data, cells.indices, cells.indptr])
    if not hasattr(value, "__array__"):
        return type(value).__name__
    if hasattr(value, "column_names"):
        return _describe_arrow(value)
    array = np.asarray(value)
    data = repr(array.tolist()).encode() if array.dtype.kind == "O" else array.tobytes()
    names = [str(name) for name in getattr(value, "columns", [])]
    return [list(array.shape), names, hashlib.sha256(data).hexdigest()]


def _describe_arrow(table: Any) -> Any:
    try:
        shape, _, digest = describe(np.asarray(table))
    except TypeError:  # no array holds both dates and numbers
        return describe({name: table[name].to_numpy() for name in table.column_names})
    return [shape, [str(column) for column in table.columns], digest]


def differences(
    stored: dict[str, Any], given: dict[str, Any], defaults: Mapping[str, Any]
) -> list[str]:
    """Name the arguments that differ from their stored descriptions.

    An option that a later release added is absent from an older file, which then
    stands for the option's default.
    """
    stored = {name: describe(value) for name, value in defaults.items()} | stored
    return [k for k, v in given.items() if k in stored and not _same(stored[k], v)]


def _same(stored: Any, value: Any) -> bool:
    if stored == describe(value):
        return True
    if not isinstance(stored, list):
        return False
    if hasattr(value, "get_params") and stored[:1] == [type(value).__name__]:
        defaults = option_defaults(value)
        return not differences(dict(stored[1]), options_of(value), defaults)
    if isinstance(value, dict):
        value = [[str(key), item] for key, item in value.items()]
    nested = isinstance(value, list | tuple) and len(value) == len(stored)
    return nested and all(map(_same, stored, value))


def _link(draft: Path, path: Path) -> None:
    """Put a file in place, unless another process has just put one there."""
    try:
        os.link(draft, path)
    except FileExistsError:
        pass
    except OSError:  # this file system has no links
        os.replace(draft, path)


def _agree(stored: Array, value: Array) -> bool:
    return stored.shape == value.shape and np.allclose(stored, value, ROUNDING, 0, True)


def _changes(
    header: dict[str, Any],
    problem: dict[str, Any],
    seed: int,
    defaults: Mapping[str, Any],
) -> list[str]:
    """Name what differs between a problem and the one that a file was made for."""
    changed = differences(header["problem"], problem, defaults)
    changed += sorted(header["problem"].keys() - problem.keys())
    if header["seed"] != seed and "random_state" not in changed:
        changed.append("random_state")
    return changed


class Checkpoint:
    """Results of one problem. Each write is a transaction, whole or absent."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(
                f"`checkpoint` must be a file's path or None; got {path!r}."
            )
        self.path = Path(path).expanduser().absolute()
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise CheckpointError(
                "`checkpoint` must name a file in a folder that exists; got "
                f"{str(path)!r}."
            )
        self._claimed: str | None = None

    def seed(self, drawn: int, random_state: Any) -> int:
        """Return the seed of the run, so that an unseeded one can resume."""
        resumes = random_state is None and self.path.exists()
        return json.loads(self._header())["seed"] if resumes else drawn

    def start_search(self, seed: int) -> None:
        """Record a search's seed. Of several workers, the first to come decides it."""
        if not self.path.exists():
            self._create("search", {}, seed, _link)

    def for_simulations(
        self,
        problem: dict[str, Any],
        sample: Array,
        seed: int,
        defaults: Mapping[str, Any],
        shared: bool,
    ) -> "Checkpoint":
        """Return the file of one problem, whose functions gave `sample`.

        Where the path is `shared`, as among the fits of a search, each problem has a
        file beside this one, named by its data and options. This one keeps the seed.
        """
        key = describe([problem, [f"{v:.6g}" for v in sample]])
        digest = hashlib.sha256(json.dumps([key, seed]).encode()).hexdigest()
        file = Checkpoint(self.path.with_stem(f"{self.path.stem}-{digest[:12]}"))
        if not file.path.exists() and (
            not shared or self._holds(problem, sample, seed, defaults)
        ):
            file = self
        file.claim("SMM", problem, seed, defaults)
        file.verify("sample", sample, "the functions or shocks give other moments")
        return file

    def _holds(
        self,
        problem: dict[str, Any],
        sample: Array,
        seed: int,
        defaults: Mapping[str, Any],
    ) -> bool:
        header = json.loads(self._header())
        if header["kind"] != "SMM" or _changes(header, problem, seed, defaults):
            return False
        return (stored := self.get("sample")) is not None and _agree(stored, sample)

    def is_from_first_release(self) -> bool:
        """Tell whether an SMM fit wrote this before its search spared solutions."""
        header = json.loads(self._header() if self.path.exists() else "{}")
        return header.get("kind") == "SMM" and "solve_func" not in header["problem"]

    def _holds_work(self) -> bool:
        self._header()
        with self._connect() as database:
            query = "SELECT 1 FROM results WHERE key != 'sample' LIMIT 1"
            return database.execute(query).fetchone() is not None

    def claim(
        self,
        kind: str,
        problem: dict[str, Any],
        seed: int,
        defaults: Mapping[str, Any] | None = None,
    ) -> None:
        """Start the file for this problem, or check that its work was done for it."""
        if not (self.path.exists() and self._holds_work()):
            self._create(kind, problem, seed)
        self._claimed = self._header()
        header = json.loads(self._claimed)
        if header["kind"] != kind:
            self.refuse("it differs in kind")
        if changed := _changes(header, problem, seed, defaults or {}):
            self.refuse(f"it differs in {', '.join(changed)}")

    def refuse(self, reason: str) -> None:
        raise CheckpointError(
            f"The checkpoint {str(self.path)!r} belongs to a different problem: "
            f"{reason}. {REMEDY}"
        )

    def _damaged(self, reason: object) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {str(self.path)!r} cannot be used: it is truncated, "
            f"damaged or no skgmm checkpoint ({reason}). {REMEDY}"
        )

    @contextmanager
    def _connect(self, path: Path | None = None) -> Iterator[sqlite3.Connection]:
        try:
            with (
                closing(sqlite3.connect(path or self.path, timeout=60)) as database,
                database,
            ):
                yield database
        except sqlite3.OperationalError as error:
            raise CheckpointError(
                f"The checkpoint {str(self.path)!r} cannot be read or written "
                f"({error}). Check the disk and the file's permissions; what it holds "
                "is kept."
            ) from error
        except sqlite3.DatabaseError as error:
            raise self._damaged(error) from error

    def _create(
        self, kind: str, problem: dict[str, Any], seed: int, move: Any = os.replace
    ) -> None:
        described = {key: describe(value) for key, value in problem.items()}
        header = {"kind": kind, "problem": described, "seed": seed}
        draft = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex}.tmp")
        try:
            with self._connect(draft) as database:
                database.executescript(
                    f"PRAGMA application_id = {APPLICATION_ID};"
                    f"PRAGMA user_version = {FORMAT_VERSION};"
                    "CREATE TABLE header (json TEXT);"
                    "CREATE TABLE results (key TEXT PRIMARY KEY, npy BLOB, crc "
                    "INTEGER);"
                )
                database.execute("INSERT INTO header VALUES (?)", [json.dumps(header)])
            move(draft, self.path)
        finally:
            draft.unlink(missing_ok=True)

    def _header(self) -> str:
        with self._connect() as database:

            def ask(name: str) -> Any:
                return database.execute(f"PRAGMA {name}").fetchone()[0]

            if ask("application_id") != APPLICATION_ID:
                raise self._damaged("no skgmm header")
            if ask("user_version") > FORMAT_VERSION:
                raise CheckpointError(
                    f"The checkpoint {str(self.path)!r} has format version "
                    f"{ask('user_version')}, and this skgmm reads up to "
                    f"{FORMAT_VERSION}. Upgrade skgmm."
                )
            whole = self.path.stat().st_size >= ask("page_count") * ask("page_size")
            if not whole or ask("quick_check") != "ok":
                raise self._damaged("its pages fail the integrity check")
            return database.execute("SELECT json FROM header").fetchone()[0]

    @contextmanager
    def _own(self) -> Iterator[sqlite3.Connection]:
        """Connect, unless another run took the file while it held no work."""
        with self._connect() as database:
            header = database.execute("SELECT json FROM header").fetchone()[0]
            if self._claimed not in (None, header):
                self.refuse("another run has taken it")
            yield database

    def _load(self, data: bytes, checksum: int) -> Array:
        if zlib.crc32(data) != checksum:
            raise self._damaged("a result fails its checksum")
        return np.load(io.BytesIO(data), allow_pickle=False)

    def get(self, key: str) -> Array | None:
        with self._own() as database:
            row = database.execute(
                "SELECT npy, crc FROM results WHERE key = ?", [key]
            ).fetchone()
        return None if row is None else self._load(*row)

    def items(self) -> dict[str, Array]:
        with self._own() as database:
            rows = database.execute("SELECT key, npy, crc FROM results").fetchall()
        return {key: self._load(data, checksum) for key, data, checksum in rows}

    def put(self, results: dict[str, Array]) -> None:
        rows = []
        for key, value in results.items():
            buffer = io.BytesIO()
            np.save(buffer, value, allow_pickle=False)
            rows.append((key, buffer.getvalue(), zlib.crc32(buffer.getvalue())))
        with self._own() as database:
            database.executemany(
                "INSERT OR REPLACE INTO results VALUES (?, ?, ?)", rows
            )

    def verify(self, key: str, value: Array, reason: str) -> None:
        """Record a sample result, or refuse if it differs from the one recorded."""
        if (stored := self.get(key)) is None:
            self.put({key: value})
        elif not _agree(stored, value):
            self.refuse(reason)
