"""What the stages find out along the way, for the summary."""

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping, Sequence

_COUNT = re.compile(r"(?<!\S)\d[\d,]*(?= (cells|observations))")


@dataclasses.dataclass
class Notes:
    lines: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def say(self, line: str) -> None:
        self.lines += [line] * (line not in self.lines)

    def warn(self, line: str) -> None:
        self.warnings += [line] * (line not in self.warnings)

    def merge(self, by_name: Mapping[str, "Notes"]) -> None:
        """Say once what is said of several variables."""
        for kind, tell in (("lines", self.say), ("warnings", self.warn)):
            subjects: dict[str, list[str]] = {}
            for name, notes in by_name.items():
                for line in getattr(notes, kind):
                    subjects.setdefault(re.sub(f"^{re.escape(name)} ", "\0", line), []).append(name)
            for line, names in subjects.items():
                tell(line.replace("\0", f"{'Each of ' * (len(names) > 1)}{listed(names)} "))

    def add_up(self, parts: Sequence["Notes"]) -> None:
        """Say once what is said of several parts of a grid, with the sum of their counts."""
        for kind, tell in (("lines", self.say), ("warnings", self.warn)):
            totals: Counter[str] = Counter()
            for line in (line for notes in parts for line in getattr(notes, kind)):
                found = _COUNT.search(line)
                totals[_COUNT.sub("\0", line, 1)] += int(found[0].replace(",", "")) if found else 0
            for line, total in totals.items():
                tell(line.replace("\0", f"{total:,}"))


def listed(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
