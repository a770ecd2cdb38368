"""After any edits, moves, deletions, kills and reruns: a fresh run's result, or a remedy.

Four fixed sequences make each kind of change. `make sequences` searches among random ones.
"""

import json
import os
import re
import shutil
import tomllib
from contextlib import chdir
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from tests.helpers import ANALYSE, edit_image, edit_manifest, flip_a_bit, has, killed, table, voxfc
from voxfc_cli.inputs.config import read_config
from voxfc_cli.run.artifacts import intact_json
from voxfc_cli.run.folder import RunRecord

SETTINGS = [
    ("extract", "discard", [10, 12]),
    ("extract", "roi", [[], ["1", "2"]]),
    ("estimate_cov", "group_by", ["site", "none"]),
    ("estimate_cov", "leave_out", [[], ["sub-0006"]]),
    ("extract", "confounds", [[], ["csf"]]),
    ("regress", "formula", ["diagnosis + age + mean_fd", "age + site"]),
    ("regress", "method", [["noise-matched", "voxel"], ["disattenuated"]]),
    ("regress", "min_distance", [None, 5]),
    ("regress", "motion", ["none", None]),
    ("regress", "max_mean_fd", [None, 0.33]),
    ("regress", "repeated", [None, "visit"]),
    ("regress", "cluster", [None, "household"]),
]
ARTIFACTS = [
    *("run.json", "covariance.json", "covariance.parquet", "parcels/*", "scans/*.parquet"),
    *(
        "summaries/*/*",
        "fits/*/*",
        "pairs/*/*",
        "results/*/analysis.json",
        "results/*/coefficients.*",
    ),
    "results/*/matrices/*.tsv",
]
EVERYTHING = f"{ANALYSE} --overwrite"
LAST_STAGE = "run config.toml --stage regress --overwrite"
LAST_TWO = "run config.toml --stage estimate-cov --stage regress --overwrite"
SHARD = "run config.toml --stage extract --shard 2/2"
STEP_ONE = "run config.toml --stage estimate-cov"
COMMANDS = [ANALYSE, EVERYTHING, LAST_STAGE, LAST_TWO, SHARD, STEP_ONE]
REMEDY = r"Run `voxfc|--overwrite|Correct the paths|or run `voxfc|run the same command again"
VOLUMES = 30
NOTES = Path("run/results/default/notes.txt")
choices = st.integers(0, 11)
commands = st.sampled_from(COMMANDS)


def edit_config(section, key, value):
    config = tomllib.loads(Path("config.toml").read_text())
    table = config.setdefault(section, {}) if section else config
    table[key] = value
    if value is None:
        del table[key]
    if "max_mean_fd" in table and table.get("motion") == "none":  # the two exclude each other
        del table["motion" if key == "max_mean_fd" else "max_mean_fd"]
    Path("config.toml").write_text(tomli_w.dumps(config))


def manifest():
    return tomllib.loads(Path("config.toml").read_text())["manifest"]


def write_confounds(row, seed):
    """The scans' mean displacements lie between 0.1 and 0.4."""
    rng = np.random.default_rng([row, seed])
    displacement = np.full(VOLUMES, 0.1 + 0.3 * ((row * 7 + seed * 5) % 17) / 17)
    frame = pd.DataFrame({"framewise_displacement": displacement, "csf": rng.random(VOLUMES)})
    frame.to_csv(f"confounds-{row}.tsv", sep="\t", index=False)


def motion_terms(run="run"):
    path = Path(run, "results/default/motion_terms.parquet")
    return pd.read_parquet(path).estimate.round(9).tolist() if path.exists() else None


def matrices(run="run"):
    return sorted(path.name for path in Path(run).glob("results/default/matrices/*.tsv"))


def machine(start, work):
    numbers, rows = count(), pd.read_csv(start / "manifest.csv", dtype=str)

    @cache
    def fresh(_inputs):
        """What the present inputs give in a new folder."""
        own = work / f"fresh-{next(numbers)}"
        with chdir(shutil.copytree(".", own, ignore=shutil.ignore_patterns("run"))):
            voxfc(ANALYSE)
            return table(), matrices(), motion_terms()

    def expected():
        files = sorted(p for p in Path().rglob("*.*") if p.parts[0] != "run")
        return fresh(hash(tuple((path, path.read_bytes()) for path in files)))

    def assert_fresh(run="run", said=""):
        found, (right, names, motion) = table(run=run), expected()
        assert motion_terms(run) == motion
        if "voxfc estimate-cov" in said:  # it went on without some fits, and named the remedy
            kept = found.estimate.notna()
            found, right = (
                t.loc[kept, ["roi_a", "roi_b", "estimate", "se"]] for t in (found, right)
            )
        else:
            assert matrices(run) == names
        pd.testing.assert_frame_equal(found, right, rtol=1e-9)

    class Sequence(RuleBasedStateMachine):
        """Each step changes something, and then runs some command."""

        def __init__(self):
            super().__init__()
            os.chdir(shutil.copytree(start, work / f"study-{next(numbers)}"))
            self.scans = "scans"
            self.settled = Path("config.toml").read_text()  # while the results are this config's

        @property
        def is_lost(self):
            return not Path(pd.read_csv(manifest()).bold[0]).exists()

        def attempt(self, line):
            config = Path("config.toml").read_text()
            self.settled = config if self.settled == config else None
            if self.settled and not (found := voxfc("status run --json", code=None)).code:
                stages = json.loads(found.out)["stages"]
                if not any(stage["problems"] for stage in stages[:3]):  # so they must be right
                    assert not self.is_lost
                    assert_fresh()
            done = voxfc(line, code=None)
            if done.code:
                assert re.search(REMEDY, done.err.partition("Error: ")[2]), done.err
            elif "regress" in line:
                assert not self.is_lost, done.err
                assert_fresh(said=done.err)
                self.settled = config
            return done

        @rule(
            column=st.sampled_from(["diagnosis", "age", "site", "household"]),
            k=choices,
            line=commands,
        )
        def edit_a_covariate(self, column, k, line):
            def change(frame):
                people = frame.groupby("participant_id")[column].first()
                rolled = pd.Series(np.roll(people.to_numpy(), k + 1), people.index)
                frame[column] = frame.participant_id.map(rolled)

            edit_manifest(change, manifest())
            self.attempt(line)

        @rule(line=commands)
        def join_or_part_two_visits(self, line):
            def change(frame):
                frame.loc[1, "visit"] = "b" if frame.visit[1] == "a" else "a"

            edit_manifest(change, manifest())
            self.attempt(line)

        @rule(k=choices, line=commands)
        def edit_a_confounds_table(self, k, line):
            write_confounds(k, next(numbers))
            self.attempt(line)

        @rule(line=commands)
        def add_or_remove_a_column_of_motion(self, line):
            def change(frame):
                if "mean_fd" in frame:
                    return frame.drop(columns="mean_fd")
                return frame.assign(mean_fd=0.1 + frame.index * 3 % 13 / 50)

            edit_manifest(change, manifest())
            self.attempt(line)

        @rule(line=commands)
        def drop_or_add_someone(self, line):
            def change(frame):
                if len(frame) == len(rows):
                    return frame[:-1]
                folder = Path(frame.bold[0]).parent.name
                last = rows[-1:].replace("^scans/", f"{folder}/", regex=True)
                return pd.concat([frame, last])

            edit_manifest(change, manifest())
            self.attempt(line)

        @rule(k=choices, line=commands)
        def edit_a_scan(self, k, line):
            def change(values, _):
                values[0, 0, 0] = values[0, 0, 0, ::-1].copy()

            edit_image(f"{self.scans}/sub-{k + 1:04d}_bold.nii.gz", change)
            self.attempt(line)

        @rule(of_names=st.booleans(), line=commands)
        def edit_the_atlas(self, of_names, line):
            if of_names:
                Path("labels.tsv").write_text(Path("labels.tsv").read_text().replace("_1", "_1b"))
            else:
                edit_image("atlas.nii.gz", lambda v, _: v.__setitem__((1, 0, 0), 1 - v[1, 0, 0]))
            self.attempt(line)

        @rule(setting=st.sampled_from(SETTINGS), line=commands)
        def change_a_setting(self, setting, line):
            section, key, values = setting
            now = (
                tomllib.loads(Path("config.toml").read_text()).get(section, {}).get(key, values[0])
            )
            edit_config(section, key, values[now == values[0]])
            self.attempt(line)

        @rule(line=commands)
        def name_another_manifest(self, line):
            other = shutil.copy(manifest(), f"manifest-{next(numbers)}.csv")
            edit_manifest(lambda frame: frame.assign(age=frame.age[::-1].to_numpy()), other)
            edit_config("", "manifest", other)
            self.attempt(line)

        def point_at(self, folder):
            edit_manifest(
                lambda f: f.assign(bold=f.bold.str.replace(r"^.*/", f"{folder}/", regex=True)),
                manifest(),
            )

        @rule(is_there=st.booleans(), line=commands)
        def give_the_scans_new_paths(self, is_there, line):
            folder = f"scans-{next(numbers)}"
            if is_there:
                self.scans = Path(self.scans).rename(folder).name
            self.point_at(folder)
            if is_there or intact_json(Path("run/run.json"), RunRecord):
                self.attempt(line)
            else:  # with no record of the old paths, the new ones can only be called unchecked
                done, self.settled = voxfc(line, code=None), None
                assert has(done.err, folder) if not done.code else re.search(REMEDY, done.err)
            self.point_at(self.scans)

        @rule(pattern=st.sampled_from(ARTIFACTS), k=choices, how=st.integers(0, 2), line=commands)
        def harm_an_artifact(self, pattern, k, how, line):
            if files := sorted(p for p in Path("run").glob(pattern) if p.stat().st_size):
                path = files[k % len(files)]
                (Path.unlink, flip_a_bit, lambda p: os.truncate(p, p.stat().st_size // 2))[how](
                    path
                )
            self.attempt(line)

        @rule(
            folder=st.sampled_from(["scans", "summaries", "fits", "pairs", "parcels"]),
            line=commands,
        )
        def delete_a_folder(self, folder, line):
            shutil.rmtree(f"run/{folder}", ignore_errors=True)
            self.attempt(line)

        @rule(line=commands)
        def move_the_study(self, line):
            os.chdir(Path.cwd().rename(work / f"study-{next(numbers)}"))
            self.attempt(line)

        @rule(k=choices)
        def correct_and_move_the_run_alone(self, k):
            edit_manifest(
                lambda frame: frame.assign(age=(frame.age.astype(float) + k) % 30), manifest()
            )
            if not self.attempt(LAST_STAGE).code:
                away = shutil.copytree("run", work / f"away-{next(numbers)}" / "run")
                flags = read_config(Path("config.toml")).regress.flags()
                shutil.rmtree(away / "results")
                done = voxfc("regress", away, *flags, code=None)
                if done.code:
                    assert re.search(REMEDY, done.err), done.err
                else:
                    assert_fresh(away, done.err)

        @rule(at=st.integers(1, 220), setting=st.sampled_from(SETTINGS), line=commands)
        def change_a_setting_and_kill_the_run(self, at, setting, line):
            section, key, values = setting
            edit_config(section, key, values[at % 2])
            killed(EVERYTHING, at)
            self.attempt(line)

        def teardown(self):
            """Running everything mends everything, one damaged file at a time."""
            assert any(not self.attempt(EVERYTHING).code for _ in range(8))
            assert NOTES.read_text() == "mine"

    return Sequence


def with_visits_and_confounds(frame):
    """The first two scans become one person's, as do the next two. Households have two people."""
    own = ["participant_id", "diagnosis", "age", "sex", "site"]
    frame.loc[[1, 3], own] = frame.loc[[0, 2], own].to_numpy()
    for row in frame.index:
        write_confounds(row, 0)
    return frame.assign(
        run=frame.index,
        visit=["b" if row in (1, 3) else "a" for row in frame.index],
        household=[f"h{row // 2}" for row in frame.index],
        confounds=[f"confounds-{row}.tsv" for row in frame.index],
    )


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """An analysed study with visits, households and confounds. Do not change it."""
    with chdir(folder := tmp_path_factory.mktemp("start")):
        voxfc(f"simulate --participants 17 --sites 2 --volumes {VOLUMES} --regions 3 --out .")
        edit_manifest(with_visits_and_confounds)
        for section, key, values in SETTINGS[5:]:
            edit_config(section, key, values[0])
        edit_config("regress", "bootstrap", 20)
        edit_config("regress", "permutations", 20)
        voxfc(ANALYSE)
        NOTES.write_text("mine")
    return folder


@pytest.fixture
def study(start, here):
    """A copy of the study, whose methods each change something and run a command."""
    sequence = machine(start, here)()
    yield sequence
    sequence.teardown()


def setting(key):
    return next(one for one in SETTINGS if one[1] == key)


def test_edits_to_the_inputs(study):
    study.edit_a_scan(4, SHARD)
    study.edit_a_confounds_table(5, ANALYSE)
    study.edit_the_atlas(False, LAST_STAGE)
    study.edit_the_atlas(True, STEP_ONE)
    study.drop_or_add_someone(EVERYTHING)
    study.edit_a_covariate("diagnosis", 0, STEP_ONE)
    study.add_or_remove_a_column_of_motion(LAST_TWO)
    study.drop_or_add_someone(LAST_TWO)
    study.add_or_remove_a_column_of_motion(ANALYSE)


def test_changes_of_settings(study):
    study.change_a_setting(setting("repeated"), LAST_STAGE)
    study.join_or_part_two_visits(ANALYSE)
    study.change_a_setting(setting("cluster"), SHARD)
    study.change_a_setting(setting("group_by"), STEP_ONE)
    study.change_a_setting(setting("max_mean_fd"), LAST_TWO)
    study.change_a_setting(setting("discard"), SHARD)
    study.change_a_setting(setting("roi"), LAST_STAGE)
    study.change_a_setting(setting("confounds"), EVERYTHING)
    study.change_a_setting(setting("formula"), ANALYSE)
    study.change_a_setting(setting("method"), LAST_STAGE)


def test_moves_and_kills(study):
    study.name_another_manifest(STEP_ONE)
    study.move_the_study(SHARD)
    study.give_the_scans_new_paths(True, LAST_STAGE)
    study.give_the_scans_new_paths(False, ANALYSE)
    study.correct_and_move_the_run_alone(3)
    study.change_a_setting_and_kill_the_run(50, setting("motion"), SHARD)
    study.move_the_study(LAST_TWO)
    study.change_a_setting(setting("leave_out"), STEP_ONE)
    study.change_a_setting_and_kill_the_run(21, setting("min_distance"), EVERYTHING)


def test_harm_to_each_artifact_in_turn(study):
    """The harms take turns, as do the commands, so that most damage meets earlier damage."""
    for k, pattern in enumerate(ARTIFACTS):
        study.harm_an_artifact(pattern, k, k % 3, COMMANDS[k % len(COMMANDS)])
    study.delete_a_folder("fits", LAST_STAGE)


@pytest.mark.skipif("VOXFC_SEQUENCES" not in os.environ, reason="`make sequences` runs it")
def test_any_sequence_gives_a_fresh_runs_result_or_a_remedy(start, here):
    search = settings(
        max_examples=int(os.environ["VOXFC_SEQUENCES"]),
        stateful_step_count=8,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(machine(start, here), settings=search)
