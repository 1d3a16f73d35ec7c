"""What is wrong with a table, gathered so that one run tells all of it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from hits_spark.checks.finding import Finding, answer_first, spelt
from hits_spark.errors import HITSError


@dataclass(frozen=True)
class Problems:
    errors: list[str] = field(default_factory=list)  # these stop a fit
    warnings: list[Finding] = field(default_factory=list)

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Keep the error of a block, and go on after it."""
        try:
            yield
        except HITSError as error:
            if str(error) not in self.errors:
                self.errors.append(str(error))

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """End a block with one error that lists everything, if anything stops the fit."""
        with self.noting():
            yield
        if not self.errors:
            return
        lines = list(map(spelt, self.errors[:1]))
        if self.errors[1:]:
            lines = [f"{len(self.errors)} problems stop the fit:", *bullets(self.errors)]
        if self.warnings:
            lines += ["Look at these too:", *bullets(answer_first(self.warnings))]
        raise HITSError("\n".join(lines))


def bullets(sentences: Sequence[str]) -> list[str]:
    return [f"- {spelt(sentence)}" for sentence in sentences]
