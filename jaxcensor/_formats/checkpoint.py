"""The folder of a run: a manifest that identifies the study, a checkpoint of its sums, and its table.

A file is replaced whole or not at all, so a run that is killed at any moment leaves the last good state behind.
"""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import io
import json
import os
import platform
import uuid
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np

import jaxcensor

FORMAT_VERSION = 1
MANIFEST, CHECKPOINT, TABLE = "manifest.json", "checkpoint.npz", "results.csv"

_KIND, _LOCK, _DRAFT = "jaxcensor-sweep", ".lock", ".partial"
_MOST_NAMED = 12


@dataclasses.dataclass(frozen=True)
class Tally:
    """The sums of powers of ``(score - centre) / scale`` over the first ``done`` replicates of one design and truth.

    The axes are prior, target and score. ``sums`` has one more, for the powers.
    """

    done: int
    centre: np.ndarray
    scale: np.ndarray
    sums: np.ndarray


class RunFolder:
    """The folder of a run. ``identity`` holds everything that fixes its results except the number of replicates."""

    def __init__(self, path: str | os.PathLike[str], identity: Mapping[str, Any]) -> None:
        self.path = as_folder(path)
        self._identity = json.loads(json.dumps(identity))
        self._digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, and keep other runs out of it. The lock ends with the process, however that ends.

        A file is locked, because a lock on a folder does not work between NFS clients or on Windows.
        """
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, and the results need a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / _LOCK, blocking=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise ValueError(f"another run is writing to {self.path}: wait, or choose another folder") from None
        except (OSError, NotImplementedError):
            warnings.warn(f"the file system of {self.path} has no locks: start one run at a time in it", stacklevel=3)
        else:
            for draft in self.path.glob(f".*{_DRAFT}"):
                if draft.name.startswith(tuple(f".{name}." for name in (MANIFEST, CHECKPOINT, TABLE))):
                    draft.unlink()
        try:
            yield
        finally:
            lock.release()

    def read_manifest(self) -> dict[str, Any] | None:
        """The manifest, or None in a folder that holds no run. Another study's folder is refused."""
        if not (self.path / MANIFEST).exists():
            for name in (CHECKPOINT, TABLE):
                if (self.path / name).exists():
                    raise ValueError(f"{self.path} holds a {name} of unknown origin: choose another folder")
            return None
        manifest = parse_manifest(self.path, "choose another folder")
        stored, ours = _parts(manifest), _parts(self._identity)
        if changed := [name for name in ours | stored if stored.get(name) != ours.get(name)]:
            more = f" and {len(changed) - _MOST_NAMED:,} more" * (len(changed) > _MOST_NAMED)
            raise ValueError(
                f"{self.path} holds another study, which differs in: {', '.join(changed[:_MOST_NAMED])}{more}. "
                f"Choose another folder{_python_hint(manifest)}"
            )
        return manifest

    def write_manifest(self, replicates: int, **notes: Any) -> None:
        """Claim the folder. ``replicates`` is how many the table holds, 0 before there is one."""
        versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
        manifest = {
            "format": _KIND,
            "format_version": FORMAT_VERSION,
            "replicates": replicates,
            "versions": {"jaxcensor": jaxcensor.__version__, **versions, "python": platform.python_version()},
            **notes,
            **self._identity,
        }
        self.write(MANIFEST, (json.dumps(manifest, indent=2, ensure_ascii=False) + "\n").encode())

    def has_checkpoint(self) -> bool:
        """Whether any sums have been saved."""
        return (self.path / CHECKPOINT).exists()

    def read_tallies(self) -> dict[int, Tally]:
        """The sums so far, by the number of the design and truth."""
        path = self.path / CHECKPOINT
        if not path.exists():
            return {}
        content = io.BytesIO(path.read_bytes())
        try:
            with np.lib.npyio.NpzFile(content) as archive:
                if archive.zip is None or archive.zip.testzip() is not None:
                    raise zipfile.BadZipFile
                version, tallies = int(archive["format_version"]), {}
                if version <= FORMAT_VERSION:
                    digest = str(archive["digest"])
                    columns = (archive[name] for name in ("scenario", "done", "centre", "scale", "sums"))
                    tallies = {int(place): Tally(int(done), *rest) for place, done, *rest in zip(*columns, strict=True)}
        except Exception:  # A damaged archive can fail in any of its parsers.
            raise ValueError(
                f"{path} is damaged. Nothing was changed: restore a copy of it, or move it away to start the run again"
            ) from None
        _check_version(path, version)
        if digest != self._digest:
            raise ValueError(f"{path} belongs to another study. Move it away to start the run again")
        return tallies

    def write_tallies(self, tallies: Mapping[int, Tally]) -> None:
        """Replace the checkpoint."""
        columns: dict[str, Any] = {
            name: [getattr(one, name) for one in tallies.values()] for name in ("done", "centre", "scale", "sums")
        }
        content = io.BytesIO()
        np.savez(content, format_version=FORMAT_VERSION, digest=self._digest, scenario=list(tallies), **columns)
        self.write(CHECKPOINT, content.getvalue())

    def write(self, name: str, content: bytes) -> None:
        """Replace one file atomically, from a draft that no other process can share."""
        path, draft = self.path / name, self.path / f".{name}.{uuid.uuid4().hex}{_DRAFT}"
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, path)
        except OSError as error:
            raise OSError(
                f"could not write {path}: {error.strerror or error}. What was saved before is intact, and the same "
                "command or call resumes from it"
            ) from None
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


def as_folder(path: str | os.PathLike[str]) -> Path:
    """The path that the argument ``folder`` names."""
    if not isinstance(path, str | os.PathLike) or path == "":
        raise ValueError(f"folder must be the path of a folder, got {path!r}")
    return Path(path).expanduser()


def check_not_own(folder: Path, path: Path | None) -> None:
    """Refuse an output path that is one of the run's own files."""
    if path and path.resolve() in {(folder / name).resolve() for name in (MANIFEST, CHECKPOINT, TABLE)}:
        raise ValueError(f"the run itself writes {path}: choose another name")


def parse_manifest(folder: Path, advice: str) -> dict[str, Any]:
    """The manifest in a folder. ``advice`` is what to do if it is damaged."""
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        kind, version = manifest["format"], int(manifest["format_version"])
        if version <= FORMAT_VERSION:
            manifest["replicates"], manifest["study"] = int(manifest["replicates"]), dict(manifest["study"])
            manifest |= {name: dict(manifest.get(name, {})) for name in ("definitions", "versions")}
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        kind = None
    if kind != _KIND:
        raise ValueError(f"{path} is damaged, or is not the manifest of a sweep: {advice}")
    _check_version(path, version)
    return manifest


def _parts(identity: Mapping[str, Any]) -> dict[str, Any]:
    """Each part of an identity, or of the one in a manifest, under the name that a message gives it."""
    whole = {name: identity.get(name) for name in ("exact", "key", "key_impl")}
    defined = {f"the definition of {name}": part for name, part in identity.get("definitions", {}).items()}
    return identity["study"] | whole | defined


def _python_hint(manifest: Mapping[str, Any]) -> str:
    version = str(manifest["versions"].get("python", "")).rpartition(".")[0]
    if not manifest["definitions"] or version in ("", platform.python_version().rpartition(".")[0]):
        return ""
    return f", or run under Python {version} as before: another version compiles the same function to other code"


def _check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxcensor reads up to {FORMAT_VERSION}: upgrade jaxcensor"
        )
