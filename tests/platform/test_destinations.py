"""No job destroys a table: classic Spark, in a JVM of its own that has half a core for a task."""

import shutil

import pytest

from hits_spark import HITSError
from tests.platform import destinations as at
from tests.platform.launch import QUIET
from tests.support import assert_same_effects, fit, make_cohort

pytestmark = pytest.mark.platform


@pytest.fixture(scope="module")
def classic(tmp_path_factory):
    pytest.importorskip("pyspark", minversion="4.3")
    from pyspark.sql import SparkSession

    warehouse = str(tmp_path_factory.mktemp("warehouse"))
    settings = QUIET | {"spark.task.cpus": "0.5", "spark.sql.warehouse.dir": warehouse}
    with SparkSession.builder.master("local[1]").config(map=settings).getOrCreate() as spark:
        yield spark


@pytest.mark.parametrize("kind", [*at.FOLDERS, *at.TABLES])
def test_a_destination_gets_all_the_rows_or_is_untouched(classic, kind, tmp_path):
    at.assert_kind_survives(classic, kind, tmp_path)


def test_a_job_does_not_replace_what_it_reads(classic, tmp_path, capsys):
    at.assert_inputs_are_spared(classic, tmp_path, capsys)


@pytest.mark.parametrize("kind", ["external", "external batches"])
def test_a_plain_table_gains_columns_and_loses_none(classic, kind, tmp_path):
    from hits_spark.spark.sinks import write_spark

    name = f"wider_{len(kind)}"
    place = at.table_of(kind, classic, name, tmp_path / "lake")
    identity, rows = place.identity(), classic.range(1).selectExpr("5 more", "'x' ite_batch", "id")
    write_spark(rows, place.target, overwrite=True)
    with pytest.raises(HITSError, match="'more'"):
        write_spark(rows.drop("more"), place.target, overwrite=True)
    assert (place.rows(), place.identity()) == ([(0, "x")], identity)
    assert classic.table(name).first().more == 5


@pytest.mark.parametrize(
    ("kind", "way"),
    [("parquet batches", "repeat"), ("parquet batches", "overwrite"), ("external", "overwrite")],
)
def test_a_kill_at_each_rename(classic, kind, way, tmp_path, monkeypatch):
    """A copy of the disk at each step is what a kill there would leave to the next job."""
    from hits_spark.spark.claims import HadoopFolder

    def copy_disk():
        no_claims = shutil.ignore_patterns("*.claim-*")  # this process is alive
        disks.append(shutil.copytree(lake, tmp_path / str(len(disks)), ignore=no_claims))

    def move(*arguments):
        copy_disk()
        usual(*arguments)
        copy_disk()

    lake, disks, usual = tmp_path / "lake", [], HadoopFolder.move
    place = (
        at.folder_of(kind, lake / "scores")
        if kind in at.FOLDERS
        else at.table_of(kind, classic, "killed", lake / "scores")
    )
    with monkeypatch.context() as patch:
        patch.setattr(HadoopFolder, "move", move)
        at.write(classic, place.target, way)
    new, found = place.rows(), []
    for disk in disks:
        shutil.rmtree(lake)
        disk.rename(lake)
        with pytest.raises(HITSError, match="already exists"):
            at.write(classic, place.target, "create")
        classic.catalog.refreshByPath(str(lake))
        if kind in at.TABLES:
            classic.catalog.refreshTable("killed")
        found.append(place.rows())
    assert found == [at.OLD, at.OLD, at.OLD, new]


def test_neighbours_are_neither_in_the_way_nor_touched(classic, tmp_path):
    neighbours = [tmp_path / "run-2025-01-31T02:00.log", tmp_path / ".scores.previously"]
    for file in neighbours:
        file.write_text("")
    place = at.folder_of("nothing", tmp_path / "scores")
    assert [at.write(classic, place.target, "create")] == place.rows()
    assert all(file.exists() for file in neighbours)


def test_a_task_may_have_part_of_a_core(classic):
    cohort = make_cohort()
    model = fit(classic.createDataFrame(cohort))
    assert_same_effects(model.transform(cohort), fit(cohort).transform(cohort))
