"""A treatment rule in plain values. `rule.html` draws it, and `lines` prints it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Node:
    text: str  # a question, or at an end the arm to give
    note: str = ""
    sides: Sequence["Node"] = ()  # if yes, and if not

    def lines(self) -> Iterator[str]:
        if not self.sides:
            yield f"give {self.text}  ({self.note})"
            return
        for heading, side in zip((f"if {self.text}:", "otherwise:"), self.sides, strict=True):
            yield heading
            yield from (f"    {line}" for line in side.lines())


@dataclass(frozen=True)
class Drawing:
    root: Node
    sentences: Sequence[str]

    def lines(self) -> list[str]:
        return ["The rule:", *(f"    {line}" for line in self.root.lines()), *self.sentences]
