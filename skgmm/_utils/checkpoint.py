"""Checkpoint files: SQLite databases of named arrays, which run no code on loading."""

import glob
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
from typing import Any, NoReturn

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


def is_key_array(value: Any) -> bool:
    """Tell whether these are JAX's typed random keys, which NumPy cannot hold."""
    return str(getattr(value, "dtype", "")).startswith("key<")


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
    if not hasattr(value, "__array__") or is_key_array(value):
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


def changes(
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


def _header_of(kind: str, problem: dict[str, Any], seed: int) -> str:
    described = {key: describe(value) for key, value in problem.items()}
    return json.dumps({"kind": kind, "problem": described, "seed": seed})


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

    @staticmethod
    def is_reachable(path: Any) -> bool:
        """Tell whether the folder can be written, as it may not after unpickling."""
        named = isinstance(path, str | os.PathLike)
        return named and os.access(Path(path).expanduser().absolute().parent, os.W_OK)

    def seed(self, drawn: int, random_state: Any) -> int:
        """Return the seed of the run, so that an unseeded one can resume."""
        resumes = random_state is None and self.path.exists()
        return self.header()["seed"] if resumes else drawn

    def start_search(self, seed: int) -> None:
        """Record a search's seed. Of several workers, the first to come decides it."""
        if not self.path.exists():
            self._create("search", {}, seed, _link)

    def beside(self, name: str) -> "Checkpoint":
        """Return a file for another problem, next to this one."""
        return Checkpoint(self.path.with_stem(f"{self.path.stem}-{name[:12]}"))

    def family(self) -> list["Checkpoint"]:
        """Return this file and those beside it, as far as they exist."""
        stem, suffix = glob.escape(self.path.stem), glob.escape(self.path.suffix)
        others = sorted(self.path.parent.glob(f"{stem}-{'[0-9a-f]' * 12}{suffix}"))
        return [self] * self.path.exists() + [Checkpoint(path) for path in others]

    def header(self) -> dict[str, Any]:
        """Return what the file is for, without the check of all its pages."""
        return json.loads(self._header(thorough=False))

    def join(self) -> None:
        """Use the file for the problem that it has."""
        self._claimed = self._header()

    def begin(self, kind: str, problem: dict[str, Any], seed: int) -> None:
        """Start the file for this problem, unless another run has just done so."""
        wanted = _header_of(kind, problem, seed)
        if not self.path.exists():
            self._create(kind, problem, seed, _link)
        if self._header() != wanted:
            self._create(kind, problem, seed)
        self._claimed = wanted

    def is_from_first_release(self) -> bool:
        """Tell whether an SMM fit wrote this before its search spared solutions."""
        header = self.header() if self.path.exists() else {}
        return header.get("kind") == "SMM" and "solve_func" not in header["problem"]

    def holds_work(self) -> bool:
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
        if not (self.path.exists() and self.holds_work()):
            self._create(kind, problem, seed)
        self._claimed = self._header()
        header = json.loads(self._claimed)
        if header["kind"] != kind:
            self.refuse("it differs in kind")
        if changed := changes(header, problem, seed, defaults or {}):
            self.refuse(f"it differs in {', '.join(changed)}")

    def refuse(self, reason: str) -> NoReturn:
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
        header = _header_of(kind, problem, seed)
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
                database.execute("INSERT INTO header VALUES (?)", [header])
            move(draft, self.path)
        finally:
            draft.unlink(missing_ok=True)

    def _header(self, thorough: bool = True) -> str:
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
            # In this order, since another process may be adding pages.
            whole = ask("page_count") * ask("page_size") <= self.path.stat().st_size
            if not whole or (thorough and ask("quick_check") != "ok"):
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

    def keys(self) -> list[str]:
        """Return the keys in the order in which they were written."""
        with self._own() as database:
            rows = database.execute("SELECT key FROM results ORDER BY rowid")
            return [key for (key,) in rows]

    def put(self, results: dict[str, Array], replace: bool = True) -> None:
        rows = []
        for key, value in results.items():
            buffer = io.BytesIO()
            np.save(buffer, value, allow_pickle=False)
            rows.append((key, buffer.getvalue(), zlib.crc32(buffer.getvalue())))
        with self._own() as database:
            database.executemany(
                f"INSERT OR {'REPLACE' if replace else 'IGNORE'} INTO results "
                "VALUES (?, ?, ?)",
                rows,
            )

    def verify(self, key: str, value: Array, reason: str) -> None:
        """Record a sample result, or refuse if it differs from the one recorded."""
        if (stored := self.get(key)) is None:
            self.put({key: value})
        elif not _agree(stored, value):
            self.refuse(reason)
