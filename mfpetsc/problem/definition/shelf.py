"""The data that a problem's keys refer to: read once, and kept under the names that a result gives them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from mfpetsc.problem import limits
from mfpetsc.problem.data.content import Content
from mfpetsc.problem.definition.entries import Entry


@dataclass(eq=False)
class Shelf:
    """Paths are relative to `folder`. `names` gives each key's name among the `files`."""

    folder: Path
    files: dict[str, bytes] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def path_of(self, entry: Entry) -> Path:
        return self.folder / entry.text().replace("\\", "/")

    def take(self, entry: Entry, stem: str, text_suffix: str, text_limit: int = limits.TABLE_BYTES) -> Content:
        """The names are part of a problem's fingerprint, so they must stay as they are."""
        content = entry.value
        if not isinstance(content, Content):
            path = self.path_of(entry)
            with entry.blamed():
                content = Content.of_file(path, text_suffix, text_limit)
        while (name := f"data-{stem}{content.suffix}") in self.files:
            stem += "_"
        self.files[name], self.names[entry.key] = content.data, name
        return content

    def warner(self, entry: Entry) -> Callable[[str], None]:
        return lambda doubt: self.doubts.append(f"{entry.label}: {doubt}")
