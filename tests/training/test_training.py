"""A few steps of training on a phantom."""

import numpy as np
import pytest

from odl_tvmar.cli import main
from odl_tvmar.metal import reduce_image_artifacts, reduce_metal_artifacts
from odl_tvmar.metal.learned.inputs import Reprojection
from odl_tvmar.metal.learned.networks import CORRECTOR, DETECTOR, PRIOR, Networks
from odl_tvmar.simulation import Implant, pelvis, simulate_scan
from odl_tvmar.training import train
from odl_tvmar.training.anatomy import read_people
from tests.helpers import error
from tests.io.test_assembly import save

torch = pytest.importorskip("torch", reason="training needs the train extra")
pytest.importorskip("onnx", reason="training needs the train extra")


@pytest.fixture
def people(tmp_path):
    folder = tmp_path / "people"
    folder.mkdir()
    for name, size in ("one", 200), ("two", 240):
        np.savez(folder / name, hounsfield=pelvis(size)[None].astype("int16"), spacing=[3, 1.8, 1.8])
    return folder


def streaky():
    image = pelvis(96) / np.float32(1000)
    image[20:24, 40:45] = 3.071
    return image.astype("float32")


@pytest.mark.parametrize("name", [CORRECTOR, DETECTOR, PRIOR])
def test_onnx_and_pytorch_agree(tmp_path, name):
    from odl_tvmar.training.learner import ImageLearner, PriorLearner

    learner = (PriorLearner if name == PRIOR else ImageLearner)(seed=0, threads=1)
    network = learner.networks[name].average
    for parameter in network.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    learner.export(tmp_path)
    image = streaky()
    inputs = Reprojection(image, image > 3).inputs()[: network.inputs]
    expected = network(torch.from_numpy(inputs)[None])[0, 0].detach().numpy()
    assert np.abs(expected - image).max() > 0.01
    np.testing.assert_allclose(Networks(tmp_path).network(name)(inputs), expected, atol=1e-4)


@pytest.mark.slow
def test_a_prior_of_ones_own_is_trained_and_used(people, tmp_path):
    amounts = ["--rounds=1", "--steps=20", "--cases=2"]
    assert main(["train", str(people), "-o", str(tmp_path), "--network", "prior", *amounts]) == 0
    scan = simulate_scan(pelvis(96), 4.0, [Implant("steel", 92, 4, 12)], views=120).scan
    own, shipped = (reduce_metal_artifacts(scan, prior="learned", model_folder=f).image for f in (tmp_path, None))
    assert 0 < error(own, shipped) < 0.05


@pytest.mark.slow
def test_a_resumed_training_gives_the_weights_of_an_unbroken_one(people, tmp_path):
    amounts = {"rounds": 2, "steps": 3, "cases": 3}
    assert train(people, tmp_path / "whole", **amounts)
    assert not train(people, tmp_path / "parts", minutes=1e-6, **amounts)
    halfway = (tmp_path / "parts" / CORRECTOR).read_bytes()
    flags = [f"--{name}={value}" for name, value in amounts.items()]
    assert main(["train", str(people), "-o", str(tmp_path / "parts"), *flags]) == 0
    for name in CORRECTOR, DETECTOR:
        assert (tmp_path / "parts" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes() != halfway
    image = 1000 * streaky()
    own, shipped = (reduce_image_artifacts(image, threshold=3000, model_folder=f) for f in (tmp_path / "whole", None))
    assert np.abs(own.image.data - shipped.image.data).max() > 5
    with pytest.raises(ValueError, match="other seed"):
        train(people, tmp_path / "whole", seed=1, **amounts)


def test_people_are_left_out_by_name_and_slices_with_metal_always(people):
    np.savez(people / "three", hounsfield=1000 * streaky()[None], spacing=[3, 1, 1])
    assert [len(slices[0].image) for slices in read_people(people, ["one"])] == [240]
    with pytest.raises(ValueError, match="nobody called 'four'"):
        read_people(people, ["four"])


def test_folders_that_are_named_by_uids_are_different_people(tmp_path):
    for name in "1.2.840.1", "1.2.840.2":
        save(tmp_path / name, "slice", 0, 700)
    assert len(read_people(tmp_path)) == 2 and len(read_people(tmp_path, ["1.2.840.1"])) == 1
