"""The list in benchmarks/mutations.py still fits the source."""

import ast

import pytest

from benchmarks.mutations import MUTATIONS, ROOT, Mutation, locate, mutated


def test_each_of_thirty_snippets_occurs_once_and_its_mutant_parses():
    assert len({mutation.name for mutation in MUTATIONS}) == len(MUTATIONS) == 30
    for mutation in MUTATIONS:
        source = locate(mutation, ROOT / "hits_spark").read_text("utf-8")
        mutant = source.replace(mutation.snippet, mutation.replacement)
        assert ast.dump(ast.parse(mutant)) != ast.dump(ast.parse(source)), mutation.name


@pytest.mark.parametrize(("snippet", "times"), [("a - b", 0), ("a + b", 2)])
def test_a_missing_or_repeated_snippet_is_refused(tmp_path, snippet, times):
    (tmp_path / "sums.py").write_text("c = a + b\nd = a + b\n")
    with pytest.raises(LookupError, match=f"slip: .* occurs {times} times"):
        locate(Mutation("slip", snippet, "a"), tmp_path)


def test_a_mutation_is_undone_with_the_files_time(tmp_path):
    path = tmp_path / "sums.py"
    path.write_text("c = a + b\n")
    written = path.stat().st_mtime_ns
    with mutated(Mutation("slip", "a + b", "a - b"), tmp_path):
        assert path.read_text() == "c = a - b\n"
    assert (path.read_text(), path.stat().st_mtime_ns) == ("c = a + b\n", written)
