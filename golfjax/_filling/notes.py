"""What the stages find out along the way, for the summary."""

import dataclasses


@dataclasses.dataclass
class Notes:
    lines: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def say(self, line: str) -> None:
        self.lines += [line] * (line not in self.lines)

    def warn(self, line: str) -> None:
        self.warnings += [line] * (line not in self.warnings)
