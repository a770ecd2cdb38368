"""ABIDE's table, and downloads from a loopback server that misbehaves."""

import gzip
import hashlib
import shutil
import threading
from collections import Counter
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import ROOT, has, make, save_image, table, voxfc
from tests.sheets import cortex_models, save_dlabel, save_mesh, sheet
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.choice import read_atlas
from voxfc_cli.inputs.atlases.networks import find_networks
from voxfc_cli.inputs.atlases.schaefer import FOLDER, Schaefer
from voxfc_cli.inputs.datasets.abide import TABLE_NAME, server_path

IMAGE, TABLE = (path.name for path in Schaefer(200, 17).files(Path()))


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, name = self.server, self.path.lstrip("/")
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if server.resumes else 0
        server.requests.append((name, start))
        fault = server.faults[name].pop(0) if server.faults.get(name) else None
        if name not in server.files or fault == "busy":
            return self.send_error(503 if fault else 404)
        content = server.files[name]
        if fault == "garbled":
            content = content[:5000] + bytes(100) + content[5100:]
        self.send_response(206 if start else 200)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        self.send_header("Content-Length", str(len(content) - start))
        for key, value in server.headers.items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(content[start : {"cut": start + len(content) // 2, "dead": 0}.get(fault)])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(data, here):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {TABLE_NAME: (data / "abide" / TABLE_NAME).read_bytes()}
        server.files |= {f"atlas/{p.name}": p.read_bytes() for p in (data / "schaefer").iterdir()}
        server.faults, server.requests, server.resumes = {}, [], True
        server.headers = {}
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=partial(server.serve_forever, 0.05), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def manifest(data, here):
    def write(*flags):
        voxfc("manifest abide abide --overwrite --phenotypes", data / "abide" / TABLE_NAME, *flags)
        return pd.read_csv("manifest.csv", dtype={"participant_id": str})

    return write


@pytest.fixture
def served(server, manifest):
    """The names of a manifest's four scans, all on the server."""
    names = [server_path("nofilt_global", name) for name in manifest("--subset", 4).file_id]
    for seed, name in enumerate(names):
        save_image("scan.nii.gz", np.random.default_rng(seed).random((10, 10, 10, 30)), np.eye(4))
        server.files[name] = Path("scan.nii.gz").read_bytes()
    return names


def test_nilearns_rule_leaves_871_and_every_exclusion_has_a_reason(manifest):
    people = manifest()
    assert Counter(people.diagnosis) == {"autism": 403, "control": 468}
    assert people.iloc[0][["participant_id", "site", "diagnosis", "sex", "age"]].tolist() == [
        "0050003",
        "PITT",
        "autism",
        "male",
        24.45,
    ]
    excluded = pd.read_csv("manifest_excluded.tsv", sep="\t")
    assert Counter(excluded.reason) == {"no preprocessed scan": 77, "failed the quality rule": 164}


def test_selection_by_site_quality_motion_and_subset(manifest):
    paper = manifest("--site", "paper")
    assert Counter(paper.diagnosis) == {"autism": 236, "control": 286}
    assert paper.site.nunique() == 9
    assert len(manifest("--quality", "none")) == 1112 - 77
    assert manifest("--max-mean-fd", 0.2).mean_fd.max() <= 0.2
    assert manifest("--subset", 20).groupby(["site", "diagnosis"]).size().tolist() == [5] * 4


@pytest.mark.parametrize(
    "layout", ["", "ABIDE_pcp/cpac/nofilt_global", "Outputs/cpac/nofilt_global/func_preproc"]
)
def test_each_layout_is_found(manifest, layout):
    path = Path("abide", layout, "Pitt_0050003_func_preproc.nii.gz")
    path.parent.mkdir(parents=True)
    path.touch()
    assert manifest("--only-present").bold.tolist() == [str(path)]


@pytest.mark.parametrize("resumes", [True, False])
def test_cut_connections_and_a_busy_server_are_tried_again(server, served, resumes):
    server.faults, server.resumes = {served[0]: ["cut", "busy"], served[1]: ["dead"]}, resumes
    voxfc(f"fetch manifest.csv --no-atlas --base-url {server.url}")
    assert all(Path("abide", name).read_bytes() == server.files[name] for name in served)
    assert any(start for _, start in server.requests) == resumes
    server.requests.clear()
    assert has(voxfc(f"fetch manifest.csv --no-atlas --base-url {server.url}").err, "4 already")
    assert not server.requests


def test_failed_downloads_are_named_and_leave_no_file_under_a_final_name(server, served):
    whole = dict(server.files)
    del server.files[served[0]]
    server.files[served[1]] = b"<html>Sign in to this network</html>"
    server.faults = {served[2]: ["cut", "dead"]}
    line = f"fetch manifest.csv --no-atlas --retries 0 --base-url {server.url}"
    assert has(voxfc(line, code=1).err, "3 downloads failed", "HTTP 404", *served[:3])
    assert [Path("abide", name).exists() for name in served] == [False, False, False, True]
    server.files, server.requests = whole, []
    voxfc(line)
    assert dict(server.requests)[served[2]] > 0
    assert all(Path("abide", name).read_bytes() == whole[name] for name in served)


def fetch(server, *more, code=0):
    return voxfc(f"fetch --no-atlas --base-url {server.url}", *more, code=code)


def test_a_damaged_body_is_never_kept_and_a_damaged_file_is_replaced(server, served):
    server.faults = {served[0]: ["garbled"], served[1]: ["garbled"] * 2}
    assert has(fetch(server, "manifest.csv", code=1).err, "3 files downloaded", "damaged")
    assert not Path("abide", served[1]).exists()
    content = server.files[served[2]]
    Path("abide", served[2]).write_bytes(content[:5000] + bytes(100) + content[5100:])
    assert has(fetch(server, "manifest.csv").err, "2 files downloaded", "is kept as")
    assert all(Path("abide", name).read_bytes() == server.files[name] for name in served)
    assert Path("abide", f"{served[2]}.unreadable").stat().st_size == len(content)
    Path("abide", served[2]).unlink()
    Path("abide", served[2]).symlink_to("annex/absent")
    assert has(fetch(server, "manifest.csv", code=1).err, "datalad get")
    assert Path("abide", served[2]).is_symlink()


def test_the_table_is_held_against_its_md5(server):
    server.headers = {"ETag": f'"{hashlib.md5(server.files[TABLE_NAME]).hexdigest()}"'}
    server.files[TABLE_NAME], sound = (
        server.files[TABLE_NAME].replace(b"24.45", b"42.45"),
        server.files[TABLE_NAME],
    )
    assert has(fetch(server, "--data", "abide", code=1).err, "MD5")
    server.files[TABLE_NAME] = sound
    fetch(server, "--data", "abide")
    assert Path("abide", TABLE_NAME).read_bytes() == sound


@pytest.mark.parametrize("is_packed_again", [False, True])
def test_content_encoding_leaves_the_stored_bytes(server, served, is_packed_again):
    stored = dict(server.files)
    packed = [TABLE_NAME, *served] if is_packed_again else [TABLE_NAME]
    for name in packed:
        server.files[name] = gzip.compress(stored[name])
    server.headers = {"Content-Encoding": "gzip", "ETag": 'W/"1"'}
    server.faults = {served[0]: ["cut"]}
    fetch(server, "manifest.csv", "--data", "abide")
    assert all(Path("abide", name).read_bytes() == stored[name] for name in [TABLE_NAME, *served])


@pytest.mark.parametrize("faulty", [IMAGE, TABLE])
def test_a_web_page_is_not_cached_as_the_atlas(server, here, monkeypatch, faulty):
    monkeypatch.setenv("NILEARN_DATA", str(here / "cache"))
    monkeypatch.setenv("HOME", str(here))
    line, cached = f"fetch --atlas-url {server.url}/atlas", here / "cache" / FOLDER / faulty
    sound, server.files[f"atlas/{faulty}"] = (
        server.files[f"atlas/{faulty}"],
        b"<html>Sign in</html>",
    )
    assert has(voxfc(line, code=1).err, "sign-in page")
    assert not cached.exists()
    server.files[f"atlas/{faulty}"] = sound
    cached.write_text("<html>Sign in</html>")
    assert has(voxfc(line).err, "has been deleted")
    assert cached.read_bytes() == sound


@pytest.mark.parametrize("name", ["schaefer100", "Schaefer1000", "schaefer400x7"])
def test_other_sizes_of_schaefer_are_fetched_and_then_used_offline(server, here, monkeypatch, name):
    monkeypatch.setenv("NILEARN_DATA", str(here / "cache"))
    monkeypatch.setenv("HOME", str(here))
    atlas = Schaefer.named(name)
    image, names = atlas.files(Path())
    labels = np.repeat(np.arange(1, atlas.regions + 1, dtype="i2"), 4).reshape(10, 10, -1)
    save_image(image, np.pad(labels, 1), np.eye(4))
    rows = [
        f"{k}\t{atlas.networks}Networks_LH_Net{k % 2}_{k}\t1\t2\t3\t0\n" for k in np.unique(labels)
    ]
    server.files |= {image.name: image.read_bytes(), names.name: "".join(rows).encode()}
    with pytest.raises(VoxfcError, match=f"voxfc fetch --atlas {name.lower()}`"):
        read_atlas(name, None)
    line = f"fetch --atlas {name} --atlas-url {server.url}"
    assert has(voxfc(f"{line}/nowhere", code=1).err, "could not be downloaded", "--atlas-url")
    voxfc(line)
    server.files.clear()
    found = read_atlas(name, None).names
    assert list(found) == list(range(1, atlas.regions + 1))
    assert set(find_networks(None, found, dict).of_region.values()) == {"Net0", "Net1"}
    if atlas.networks == 7:
        with pytest.raises(VoxfcError, match="give --atlas schaefer400x7"):
            read_atlas("schaefer400", None)


def test_region_series_are_listed_fetched_and_extracted(server, manifest):
    people = manifest("--subset", 4, "--timeseries", "CC200", "--strategy", "filt_global")
    assert "bold" not in people
    for seed, name in enumerate(people.file_id):
        values = np.random.default_rng(seed).random((30, 3))
        np.savetxt("one.1D", values, delimiter="\t", header="#1\t#2\t#5", comments="")
        key = f"Outputs/cpac/filt_global/rois_cc200/{name}_rois_cc200.1D"
        server.files[key] = Path("one.1D").read_bytes()
    assert has(fetch(server, "manifest.csv").err, "4 files downloaded")
    assert has(voxfc("extract manifest.csv --out run").err, "4 scans extracted")


@pytest.mark.parametrize("inner", ["", "func_preproc"])
def test_the_strategy_is_the_folders(server, data, inner):
    folder = Path("ABIDE_pcp/cpac/filt_noglobal", inner)
    folder.mkdir(parents=True)
    shutil.copy(data / "abide" / TABLE_NAME, "ABIDE_pcp")
    voxfc("manifest abide --subset 2", folder)
    rows = pd.read_csv("manifest.csv")
    assert set(rows.strategy) == {"filt_noglobal"}
    assert {Path(path).parent for path in rows.bold} == {folder}
    assert has(voxfc("manifest abide --strategy filt_global", folder, code=2).err, "filt_noglobal")
    rows.drop(columns="strategy").to_csv("bare.csv", index=False)
    fetch(server, "bare.csv", code=1)
    assert {name.split("/")[2] for name, _ in server.requests} == {"filt_noglobal"}
    rows.assign(strategy="nofilt_global").to_csv("wrong.csv", index=False)
    assert has(fetch(server, "wrong.csv", code=2).err, "must not mix")


def test_an_assumed_strategy_is_said_to_be(data, here):
    Path("Pitt_0050003_func_preproc.nii.gz").touch()
    line = "manifest abide . --overwrite --phenotypes", data / "abide" / TABLE_NAME
    assert has(voxfc(*line).err, "Nothing shows the strategy")
    assert "Nothing shows" not in voxfc(*line, "--strategy", "filt_global").err


def test_make_abide_runs_the_papers_analysis(server, manifest, here, data, monkeypatch):
    atlas = next((data / "schaefer").glob("*17Networks*1mm.nii.gz"))
    voxfc("simulate --preset abide-like --participants 12 --out simulated --atlas", atlas)
    names = manifest("--site", "paper", "--subset", 12, "--quality", "none").file_id
    for name, path in zip(names, Path("simulated/scans").iterdir(), strict=True):
        server.files[server_path("nofilt_global", name)] = path.read_bytes()
        server.faults[server_path("nofilt_global", name)] = ["cut"]
    shutil.copytree(ROOT / "configs", "configs")
    (here / "cache").mkdir()
    monkeypatch.setenv("NILEARN_DATA", str(here / "cache"))
    shown = make(
        "abide",
        f"OUT={here}/out",
        f"ABIDE_CONFIG={here}/configs/abide-paper.toml",
        "MANIFEST_FLAGS=--subset 12 --quality none",  # the cohort's file has another --quality
        f"FETCH_FLAGS=--base-url {server.url} --atlas-url {server.url}/atlas",
    )
    assert has(shown, "12 files downloaded", "control 6 (reference)", "report.html")
    found = table(run="out/abide-paper").query(
        "method == 'voxel' and term == 'diagnosis[T.autism]'"
    )
    assert found[["roi_a", "roi_b", "n"]].values.tolist() == [[122, 141, 12], [123, 141, 12]]
    assert found.se.notna().all()


def test_a_templates_meshes_are_fetched_once_and_then_used_offline(server, here, monkeypatch):
    monkeypatch.setenv("NILEARN_DATA", str(here / "cache"))
    names = [f"tpl-fsLR/tpl-fsLR_den-32k_hemi-{side}_midthickness.surf.gii" for side in "LR"]
    for side, name in enumerate(names):
        save_mesh("mesh.gii", *sheet(side, 8123, 4))
        server.files[name] = Path("mesh.gii").read_bytes()
    save_dlabel("a.dlabel.nii", np.arange(64984) // 8123, cortex_models(32492)[0])
    line = f"fetch --surface fsLR --surface fsaverage5 --surface-url {server.url}"
    sound, server.files[names[1]] = server.files[names[1]], b"<html>Sign in</html>"
    assert has(voxfc(line, code=1).err, "sent something else")
    with pytest.raises(VoxfcError, match="voxfc fetch --surface fsLR"):
        read_atlas("a.dlabel.nii", None)
    server.files[names[1]] = sound
    assert has(voxfc(line).err, "1 file downloaded, 5 already there")
    assert read_atlas("a.dlabel.nii", None).mesh_name == "fsLR"
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(Path("cache/voxfc_surfaces").rename("flow")))
    assert has(voxfc(line).err, "0 files downloaded")
    assert read_atlas("a.dlabel.nii", None).mesh.points[32492].tolist() == [3 * 8127, 0, 0]
