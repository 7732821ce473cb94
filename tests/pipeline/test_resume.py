"""A second run does what a change affects, and no more."""

import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr

import daskinterp as di
from tests.made_up import pair
from tests.places import FIXTURES
from tests.projects import FILTER, SHIFTS, Project, assert_same, chunk_stamps, rewritten, stamps

VERSION_1 = FIXTURES / "output-v1"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    project = Project.of(tmp_path_factory.mktemp("finished"))
    project.run("evaluate")
    return project


@pytest.fixture
def project(finished, tmp_path):
    return finished.copy(tmp_path / "project")


def test_a_second_run_starts_no_cluster_and_writes_nothing(project):
    before = stamps(project.out)
    assert project.set(cluster={"kind": "scheduler", "scheduler_file": "absent"}).run("evaluate") == {}
    assert stamps(project.out) == before


@pytest.mark.parametrize(
    ("change", "redone"),
    [
        (lambda project: project.set(net={"size": 2}), ["select", "fit", "apply"]),
        (lambda project: project.set(filter=FILTER | {"ridge": 1}), ["fit", "apply"]),
        (lambda project: project.set(estimate={"dtype": "float32"}), ["apply"]),
        (lambda project: project.scale("y", slice(None)), ["select", "fit", "apply"]),
        (lambda project: project.scale("x", slice(None)), ["select", "fit", "apply"]),
    ],
    ids=["net", "filter", "dtype", "y", "x"],
)
@pytest.mark.lengthy
def test_a_change_redoes_its_stages_and_keeps_no_old_result(project, change, redone):
    change(project)
    assert [name for name, state in project.states().items() if state == "stale"] == [*redone, "evaluate"]
    assert list(project.run()) == redone
    assert {path.name for path in project.out.glob("[!.]*")} == {"model.zarr", "estimate.zarr"}
    assert_same(project.estimate(), project.undisturbed())


def test_a_changed_signal_redoes_its_chunk_and_its_halo(project):
    project.set(net={"every": 10}).run()
    before = chunk_stamps(project.out / "estimate.zarr")
    project.scale("y", 4)
    assert list(project.run()) == ["apply"]
    redone = rewritten(before, chunk_stamps(project.out / "estimate.zarr"))
    assert len(redone) == 2 and 2 in redone
    assert_same(project.estimate(), di.load(project.out / "model.zarr").apply(project.input("y")))


def test_a_changed_held_out_reference_is_only_scored_again(project):
    project.set(net={"every": 10}).run("evaluate")
    score = project.metrics()["score"]
    project.scale("x", 2)
    assert list(project.run("evaluate")) == ["evaluate"]
    assert project.metrics()["score"] != score


def test_a_refit_that_gives_the_same_model_keeps_the_estimate(project):
    for chunk in project.folder.glob("x.zarr/x/c/*/0/0"):
        os.utime(chunk, (1, 1))
    assert list(project.run()) == ["select", "fit"]


@pytest.mark.parametrize(
    ("settings", "halo"),
    [
        ({"filter": FILTER | {"terms": [{"shift": {"alpha": step}} for step in (-1, 0, 1)]}}, [7]),
        ({"filter": None}, [6, 7]),
        ({"filter": FILTER | {"terms": [SHIFTS[0], {"integral": {"along": "alpha"}}]}}, []),
        (
            {
                "filter": FILTER | {"terms": [SHIFTS[0], {"carried": "x"}]},
                "net": {"size": 3, "space": "signal"},
            },
            [],
        ),
    ],
    ids=["shifts", "default", "integral", "carried"],
)
@pytest.mark.lengthy
def test_appended_signals_compute_themselves_and_their_halo(tmp_path, settings, halo):
    y, x = pair(signals=20)
    project = Project.of(tmp_path / "project", y[:16], x[:10:2], **settings)
    project.run()
    before = chunk_stamps(project.out / "estimate.zarr")
    project.append("y", y[16:])
    assert list(project.run()) == ["apply"]
    assert {8, 9} <= set(rewritten(before, chunk_stamps(project.out / "estimate.zarr"))) <= {*halo, 8, 9}
    # The stated error refers to the record as it was at the fit.
    assert_same(*(one.drop_vars("expected_error") for one in (project.estimate(), project.undisturbed())))


def test_a_new_reference_refits(project):
    project.set(net=None).run()
    y, x = pair(signals=12)
    project.append("x", x[11:])
    assert list(project.run()) == ["fit", "apply"]
    assert di.load(project.out / "model.zarr").nodes[-1] == y.alpha[11]


def test_an_integral_is_redone_from_a_changed_signal_on(tmp_path):
    y, x = pair(signals=12)
    terms = [SHIFTS[0], {"integral": {"along": "alpha"}}]
    project = Project.of(tmp_path, y, x[:4], filter=FILTER | {"terms": terms})
    project.run()
    project.scale("y", 6)
    assert project.run()["apply"]["computed"] == 3
    assert_same(project.estimate(), di.load(project.out / "model.zarr").apply(project.input("y")))


def test_a_fit_alone_says_that_the_estimate_is_older(project):
    before = stamps(project.out, "estimate.zarr")
    with pytest.warns(di.DaskinterpWarning, match="earlier model"):
        project.set(filter=FILTER | {"ridge": 1}).run("fit")
    assert (project.states()["apply"], stamps(project.out, "estimate.zarr")) == ("stale", before)


def test_deleted_results_and_records_are_made_again(project):
    expected = project.estimate()
    (project.out / ".daskinterp/state.json").unlink()
    assert list(project.run()) == ["select"]
    shutil.rmtree(project.out / "estimate.zarr")
    assert project.states()["apply"] == "missing"
    assert list(project.run()) == ["apply"]
    assert_same(project.estimate(), expected)


def test_an_output_of_format_1_opens_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr("daskinterp.pipeline.stages.currency.__version__", "0.1.0")  # another version would refit
    project = Project(VERSION_1).copy(tmp_path)
    for chunk in project.folder.glob("?.zarr/?/c/*/0/0"):
        os.utime(chunk, (1, 1))  # as when the output was made; git keeps no times
    assert project.run("evaluate") == {}
    assert project.metrics()["score"] == float(xr.open_zarr(project.out / "errors.zarr").score[0])
    y = project.input("y")
    project.append("y", y[:2].assign_coords(alpha=[100.0, 101.0]))
    assert project.run()["apply"]["computed"] == 1
    assert_same(project.estimate(), di.load(project.out / "model.zarr").apply(project.input("y")))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps({"version": 2}), "newer daskinterp"),
        (json.dumps({"version": 1, "stages": {"select": 3}}), "damaged. Delete it"),
        ('{"version": 1, "sta', "damaged. Delete it"),
    ],
)
def test_a_newer_or_damaged_state_is_refused(project, text, message):
    (project.out / ".daskinterp/state.json").write_text(text)
    before = stamps(project.out, "*")
    with pytest.raises(di.InputError, match=message):
        project.run()
    assert stamps(project.out, "*") == before


def test_signals_after_the_last_reference_leave_the_net_alone(tmp_path):
    y, x = (array.assign_coords(alpha=np.arange(30)) for array in pair(signals=30))
    x = x.where(x.alpha < 9).assign_coords(has_reference=x.alpha < 9)
    project = Project.of(tmp_path, y, x, net={"epsilon": 1})
    project.run("fit")
    assert di.load(project.out / "model.zarr").nodes.tolist() == [1, 4, 7]
