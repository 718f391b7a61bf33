"""Stores a run's kept episodes in its folder, and reads them back."""

from __future__ import annotations

from basecamp_dist.loop.kept import capacity
from storage import chunks, files
from storage.errors import InputError
from storage.run_folder import RunFolder
from storage.schemas.formats import check_file
from workers.reducers.steps import Steps
from workers.shape import Shape

FOLDER = "episodes"


class KeptFiles:
    """The clock decides where one chunk ends and the next begins. Learners see only all the episodes, in order."""

    def __init__(self, folder: RunFolder, shape: Shape) -> None:
        self._folder, self._shape = folder, shape
        self.batches: list[Steps] = []  # The sampler appends to these. The first ones are the stored chunks.
        self._names: list[str] = []

    def save_opening(self, episodes: Steps) -> None:
        """Store the episodes that were played before the run began, as chunk 0."""
        self._write(episodes, 0)

    def load(self, names: list[str] | None) -> list[str]:
        """Read the chunks that a checkpoint lists, or without one the opening's. Return a warning for each bad one."""
        if names is None:
            names = [name for name in self._stored() if _number(name) == 0]
        warnings = []
        for name in names:
            try:
                self.batches.append(self._read(name))
                self._names.append(name)
            except chunks.DamagedChunk as error:
                where = self._folder.locate(f"{FOLDER}/{name}")
                warnings.append(f"{where} {error}, so the run went on without the episodes that it held.")
        return warnings

    def save(self) -> list[str]:
        """Store the new episodes as one chunk, and return the names that the next checkpoint must list."""
        if not (fresh := self.batches[len(self._names) :]):
            return list(self._names)
        # The last checkpoint's chunks stay, since it is the fallback. Any other is too old, or is from lost work.
        for name in set(self._stored()) - set(self._names):
            if _number(name):
                files.delete_file(self._folder.locate(f"{FOLDER}/{name}"))
        self.batches[len(self._names) :] = [Steps.joined(fresh)]
        self._names.append(self._write(self.batches[-1], _number(self._names[-1]) + 1 if self._names else 1))
        while sum(len(each.step) for each in self.batches[1:]) >= capacity(self._shape):
            del self.batches[0], self._names[0]
        return list(self._names)

    def _write(self, episodes: Steps, number: int) -> str:
        name, data = chunks.pack(episodes, number)
        self._folder.write(f"{FOLDER}/{name}", data)
        return name

    def _read(self, name: str) -> Steps:
        path = f"{FOLDER}/{name}"
        if not chunks.NAME.fullmatch(name) or not self._folder.exists(path):
            raise chunks.DamagedChunk("is missing")
        try:
            check_file(self._folder.locate(path), chunks.MAX_BYTES)
            data = self._folder.read(path)
        except InputError as error:
            raise chunks.DamagedChunk(f"cannot be read ({error})") from None
        return Steps(*chunks.unpack(name, data, self._shape.row_size, self._shape.horizon, self._shape.symbols))

    def _stored(self) -> list[str]:
        return [name for name in files.names_in(self._folder.locate(FOLDER)) if chunks.NAME.fullmatch(name)]


def _number(name: str) -> int:
    return int(name.partition("-")[0])
