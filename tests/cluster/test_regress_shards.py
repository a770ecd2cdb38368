"""`regress --shard`: the gathered results are the undivided ones, and no work is done twice."""

import os
import shutil
from contextlib import chdir
from pathlib import Path

import pytest

from tests.helpers import (
    EXTRACT,
    QUICK,
    edit_header,
    edit_manifest,
    flip_a_bit,
    has,
    killed,
    mend,
    stamps,
    status,
    table,
    voxfc,
)
from voxfc_cli import api
from voxfc_cli.glm import edges

WORDS = f"regress run --networks n.csv --nbs-threshold 2 {QUICK}"
FROM_SUMMARIES = f"{WORDS} --method noise-matched --method roi-mean --formula 'diagnosis + site'"
PAIRS, BLOCK = 190, 32  # so each of three shards has two blocks


@pytest.fixture(scope="module", autouse=True)
def _small_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("voxfc_cli.glm.passes.MOST_PAIRS", BLOCK)
        yield


@pytest.fixture(scope="module")
def _sharded(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("sharded")):
        sizes = "--participants 24 --sites 2 --volumes 40 --regions 20 --visits 2"
        voxfc(f"simulate {sizes} --motion --effect 1.5 --out .")
        labels = "".join(f"{k},{k % 3}\n" for k in range(1, 21))
        Path("n.csv").write_text("label,network\n" + labels)
        voxfc(EXTRACT)
        voxfc("estimate-cov run")
        voxfc(FROM_SUMMARIES, "--name=whole")
        for index in (3, 1, 2):
            voxfc(FROM_SUMMARIES, f"--shard={index}/3")
    return folder


@pytest.fixture
def sharded(_sharded, tmp_path, monkeypatch):
    """Work in a run that has an analysis as the results 'whole', and again as three shards."""
    monkeypatch.chdir(shutil.copytree(_sharded, tmp_path / "cohort"))


@pytest.fixture
def fitted(monkeypatch):
    """The places of the pairs that any pass over all the pairs has worked on."""
    places, in_blocks = set(), edges.in_blocks

    def noting(work, data, *others):
        places.update(data.places.tolist())
        return in_blocks(work, data, *others)

    monkeypatch.setattr(edges, "in_blocks", noting)
    return places


def shard_file(index):
    return next(Path("run/shards").rglob(f"{index}-of-3.parquet"))


def same_tables(first, second):
    """Whether two results have the same text tables and matrices, byte for byte."""
    folders = [Path("run/results", name) for name in (first, second)]
    found = [{p.relative_to(f): p.read_bytes() for p in f.rglob("*.tsv")} for f in folders]
    assert found[0].keys() == found[1].keys()
    assert [name for name in found[0] if found[0][name] != found[1][name]] == []
    return True


def test_gathering_fits_nothing_again_and_gives_the_undivided_tables(sharded, fitted):
    assert not Path("run/results/default").exists()
    assert has(voxfc(FROM_SUMMARIES, "--jobs=2").err, "gathering 3 of 3 shards")
    assert not fitted
    assert same_tables("default", "whole")
    for name in ("networks", "components", "motion_networks", "motion_components", "significant"):
        assert table(name).p_fwer.notna().any()
    assert not Path("run/shards").exists()
    before = stamps()
    assert has(voxfc(FROM_SUMMARIES, "--shard=2/3").err, "up to date")
    assert stamps() == before


@pytest.mark.parametrize(
    ("flags", "count"),
    [
        ("--formula 'diagnosis + age' --alternative greater", 2),
        ("--formula 'poly(years, 2) + diagnosis' --repeated visit --method noise-matched", 4),
        ("--formula diagnosis --seed-roi 1 --method full-mle --method roi-mean", 5),
    ],
)
def test_other_designs_and_methods_and_more_shards_than_blocks(sharded, flags, count):
    voxfc(f"{WORDS} {flags} --name one")
    for index in range(1, count + 1):
        voxfc(f"{WORDS} {flags} --name many --shard {index}/{count}")
    assert has(voxfc(f"{WORDS} {flags} --name many").err, f"gathering {count} of {count}")
    assert same_tables("one", "many")


def kill_it():
    shard_file(2).unlink()
    assert killed(f"{FROM_SUMMARIES} --shard 2/3", at=1)


def cut_it_off():
    os.truncate(shard_file(2), 1000)


def age_it():
    edit_header(shard_file(2), lambda header: header.update(software="older"))


FAULTS = [(kill_it, "missing"), (cut_it_off, "damaged"), (age_it, "stale")]


@pytest.mark.parametrize(
    ("spoil", "state"), [*FAULTS, (lambda: flip_a_bit(shard_file(2), 0.05), "damaged")]
)
def test_gathering_names_a_faulty_shard_and_fits_its_pairs_alone(sharded, fitted, spoil, state):
    spoil()
    said = voxfc(FROM_SUMMARIES).err
    assert has(said, f"Shard 2/3 is {state}", "64 pairs will be fitted here")
    assert said.count("Shard ") == 1
    assert fitted == set(range(2 * BLOCK, 4 * BLOCK))
    assert same_tables("default", "whole")
    assert not Path("run/shards").exists()


@pytest.mark.parametrize(("spoil", "state"), FAULTS)
def test_status_names_a_faulty_shard_and_the_command_that_redoes_it(sharded, fitted, spoil, state):
    spoil()
    found = status()["shards"]
    assert [(fault["item"], fault["state"]) for fault in found["problems"]] == [
        ("shard 2/3", state)
    ]
    mend("shards")
    assert has(voxfc(FROM_SUMMARIES, "--shard=1/3").err, "shard 1/3 is up to date")
    assert fitted == set(range(2 * BLOCK, 4 * BLOCK))
    assert status()["shards"]["done"] == 3


def test_shards_from_before_a_corrected_covariate_are_not_used(sharded, fitted):
    edit_manifest(lambda frame: frame.assign(mean_fd=frame.mean_fd.to_numpy()[::-1]))
    voxfc(FROM_SUMMARIES, "--shard=1/3")
    assert status()["shards"]["stale"] == 2
    fitted.clear()
    assert has(voxfc(FROM_SUMMARIES).err, "Shard 2/3 is stale", "Shard 3/3 is stale")
    assert fitted == set(range(2 * BLOCK, PAIRS))
    voxfc(FROM_SUMMARIES, "--name=whole")
    assert same_tables("default", "whole")


def test_shards_with_other_settings_are_neither_used_nor_lost(sharded, fitted):
    before = stamps("run/shards")
    assert has(voxfc(FROM_SUMMARIES, "--seed=1").err, "other settings", "--seed was 0, now 1")
    assert (len(fitted), stamps("run/shards")) == (PAIRS, before)
    assert has(voxfc(FROM_SUMMARIES, "--shard=1/2", code=2).err, "--overwrite")


def test_the_division_that_is_done_is_gathered_in_a_run_that_has_moved(sharded, fitted):
    voxfc(FROM_SUMMARIES, "--shard=1/2")
    fitted.clear()
    with chdir(shutil.copytree(".", "../moved")):
        assert has(voxfc(FROM_SUMMARIES).err, "gathering 3 of 3")
        assert not fitted


def test_a_shard_whose_own_pairs_favour_another_method_does_no_harm(sharded, monkeypatch):
    words = f"{WORDS} --formula diagnosis --method latent --method roi-mean"
    monkeypatch.setattr("voxfc_cli.analysis.tables.LEAST_OK_SHARE", 0)
    voxfc(words, "--name=many", "--shard=1/2")
    monkeypatch.setattr("voxfc_cli.analysis.tables.LEAST_OK_SHARE", 2)
    voxfc(words, "--name=many", "--shard=2/2")
    voxfc(words, "--name=many")
    voxfc(words, "--name=one")
    assert same_tables("one", "many")


def test_the_api_has_shards_too(sharded):
    options = {"formula": "age", "method": "roi-mean", "permutations": 50, "bootstrap": 50}
    whole = api.regress("run", name="one", **options)
    assert api.regress("run", name="many", shard="2/2", **options).empty
    assert api.regress("run", name="many", **options).equals(whole)
    with pytest.raises(api.VoxfcError, match="--shard cannot be"):
        api.regress("run", shard="3/2", **options)


def test_a_scratch_file_and_tables_in_pieces_change_nothing(sharded, monkeypatch):
    monkeypatch.setattr("voxfc_cli.connectivity.pair_store.MOST_IN_MEMORY", 0)
    monkeypatch.setattr("voxfc_cli.connectivity.pair_store.VALUES_PER_CHUNK", 5 * PAIRS)
    monkeypatch.setattr("voxfc_cli.run.result_files.ROWS_AT_ONCE", 300)
    monkeypatch.setattr("voxfc_cli.analysis.tables.ROWS_AT_ONCE", 70)
    before = set(os.listdir("run"))
    voxfc(FROM_SUMMARIES, "--name=pieces", "--jobs=2")
    assert same_tables("pieces", "whole")
    assert table(results="pieces").equals(table(results="whole"))
    assert set(os.listdir("run")) == before
