"""What a fit keeps for the next one, and what a causal estimate keeps as references come in."""

import numpy as np
import pytest

import daskinterp as di
from daskinterp.engine.passes import covariances
from daskinterp.engine.reading.sources import Source
from daskinterp.fitting import fit
from tests.fitting.test_wide import wide
from tests.made_up import pair, station
from tests.projects import FILTER, Project, assert_same, chunk_stamps, rewritten


@pytest.fixture
def reads(monkeypatch):
    """The rows that are read, by the name of the input's component dimension."""
    found, read = {"sensor": set(), "source": set()}, Source._read_run

    def noted(source, rows, box):
        found[source.component_dims[0]].update(rows.tolist())
        return read(source, rows, box)

    monkeypatch.setattr(Source, "_read_run", noted)
    return found


def growing(folder, y, x, **settings):
    y.encoding["chunks"], x.encoding["chunks"] = (1, *y.shape[1:]), (1, *x.shape[1:])
    return Project.of(folder, y, x, net=None, **settings)


@pytest.mark.parametrize("in_tiles", [False, True])
@pytest.mark.lengthy
def test_a_new_reference_reads_its_node_and_its_halo_alone(tmp_path, reads, in_tiles):
    y, x = pair(signals=20, n=6, m=3)
    with wide() if in_tiles else np.errstate():
        project = growing(tmp_path / "job", y, x[1:16:3])
        project.run("fit")
        project.append("x", x[[18]])
        for rows in reads.values():
            rows.clear()
        project.run("fit")
        assert reads == {"sensor": {17, 18}, "source": {5}}
        project.run()
        assert_same(project.estimate(), project.undisturbed())


@pytest.mark.slow
def test_changed_or_damaged_nodes_are_read_again_and_stale_moments_go(tmp_path, reads):
    y, x = pair(signals=12)
    project = growing(tmp_path / "job", y, x[1::3])
    project.run("fit")
    project.scale("y", 3)
    project.run("fit")
    files = list((project.out / ".daskinterp/moments").iterdir())
    assert len(files) == 4
    content = bytearray(files[0].read_bytes())
    content[content.index(b"covariance.npy") + 200] ^= 1
    files[0].write_bytes(content)
    reads["source"].clear()
    project.set(filter=FILTER | {"ridge": 0.5}).run()
    assert_same(project.estimate(), project.undisturbed())
    files[0].write_bytes(content)
    reads["source"].clear()
    project.set(filter=FILTER).run("fit")
    assert len(reads["source"]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("settings", [FILTER, {}])
def test_a_fit_that_was_stopped_goes_on_from_its_moments(tmp_path, monkeypatch, settings):
    y, x = station(days=12)
    project = growing(tmp_path / "job", y, x[::3], filter=settings)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(fit, "solve_group", lambda *_: 1 / 0)
        project.run("fit")
    with monkeypatch.context() as patch:
        patch.setattr(covariances.MomentsKernel, "chunk", lambda *_: 1 / 0)
        project.run("fit")
    project.run()
    assert_same(project.estimate(), project.undisturbed())


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"method": "local"}, {}])
@pytest.mark.parametrize("interval", [None, 0.9])
def test_a_causal_estimate_stays_byte_for_byte_as_references_come_in(tmp_path, settings, interval):
    y, x = station(days=24)
    project = growing(tmp_path / "job", y, x[1:10:3], filter={"causal": True, **settings}, interval=interval)
    project.run()
    before, files = project.estimate(), chunk_stamps(project.out / "estimate.zarr")
    project.append("x", x[[13, 16, 19]])
    project.run()
    assert project.estimate()[:13].values.tobytes() == before[:13].values.tobytes()
    if not interval:
        assert rewritten(files, chunk_stamps(project.out / "estimate.zarr")) == list(range(13, 24))
    assert_same(project.estimate(), project.undisturbed())
    np.testing.assert_allclose(project.estimate().expected_error, di.load(project.out / "model.zarr").expected_error)
