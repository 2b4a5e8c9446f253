"""Packs a job for another machine, which checks that it has the same code and the same files."""

import io
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from covmap.analysis.census import ZonalStatistics
from covmap.engine.runs.origin import foreign_models
from covmap.engine.setup.job import Job
from covmap.engine.threads import Item, Outcome
from covmap.errors import InputError
from covmap.io.crs import LOCAL
from covmap.io.digest import code_version, companions
from covmap.io.text import sha256_of
from covmap.models.registry import Model, find_model

_MAX_KEPT = 2
_opened: dict[str, tuple[Job, ZonalStatistics | None]] = {}  # on a worker, by the parcel's name
_lock = threading.Lock()


class Parcel(NamedTuple):
    """The label that goes with each task. The packed job itself travels once to each worker."""

    name: str
    code: str

    @classmethod
    def pack(cls, job: Job, census: ZonalStatistics | None, inputs: Mapping[str, str]) -> tuple["Parcel", bytes]:
        """Tables in memory go with it, and so does the code of the user's own models."""
        import cloudpickle

        class Packer(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> str | None:
                return "" if value is LOCAL else value.name if type(value) is Model and value.is_built_in else None

        hashes = {**inputs, **{str(each): sha256_of(each) for path in inputs for each in companions(Path(path))}}
        packed, homes = io.BytesIO(), {model.function.__module__ for model in foreign_models(job)}
        pickle.dump({path: (_stamp(Path(path)), sha256) for path, sha256 in hashes.items()}, packed)
        with ExitStack() as stack:
            for home in (homes & sys.modules.keys()) - cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[home])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[home])
            try:
                Packer(packed).dump((job, census))
            except (TypeError, pickle.PicklingError) as error:
                raise InputError(
                    f"{job.study.place}: cannot be sent to the cluster: {error}. "
                    "Keep its tables and models to plain values, or run it on threads."
                ) from None
        return cls(uuid.uuid4().hex, code_version()), packed.getvalue()

    def apply(self, work: Callable[[Job, ZonalStatistics | None, Item], Outcome], item: Item, packed: bytes) -> Outcome:
        """On a worker."""
        with _lock:
            if self.name not in _opened:
                _opened[self.name] = self._open(io.BytesIO(packed))
                while len(_opened) > _MAX_KEPT:
                    del _opened[next(iter(_opened))]
            job, census = _opened[self.name]
        return work(job, census, item)

    def _open(self, packed: io.BytesIO) -> tuple[Job, ZonalStatistics | None]:
        if self.code != code_version():
            raise InputError(
                "A worker has another version of covmap. Install this one on every worker, and restart them."
            )
        for name, (stamp, sha256) in pickle.load(packed).items():
            path = Path(name)
            if not path.exists() or (_stamp(path) != stamp and sha256_of(path) != sha256):
                raise InputError(
                    f"{path}: {'is another file' if path.exists() else 'is not there'} on one of the workers. "
                    "Put the inputs on storage that every worker sees at the same path."
                )
        return _Unpacker(packed).load()


class _Unpacker(pickle.Unpickler):
    def persistent_load(self, name: str) -> Any:
        return find_model(name) if name else LOCAL


def _stamp(path: Path) -> tuple[int, int]:
    """On shared storage these agree, which spares every worker from hashing every file."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns
