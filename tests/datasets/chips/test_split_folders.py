from collections import Counter

import pytest

from msrs_jax.errors import UserError
from msrs_jax.parallel.mesh import Devices
from msrs_jax.run import experiment
from msrs_jax.run.folder import RunFolder
from msrs_jax.run.labelled_chips import load_chips
from tests.datasets.chips.support import class_folders, config, load, noise, save, split_of


def lay_out(root, *folders):
    for seed, folder in enumerate(folders):
        class_folders(root / folder, each=5 if seed == 0 else 2, seed=seed)
    return root


def roles(problem, tmp_path, part=0):
    """How many chips of each folder have each role."""
    assert problem.task.spec.classes.names == ("field", "town")
    return Counter((name.split("/")[part], row["split"]) for name, row in split_of(problem, tmp_path).items())


@pytest.mark.parametrize(
    ("folders", "part"),
    [
        (("train", "valid", "test"), 0),
        (("Training", "VAL", "Testing"), 0),
        (("set/train_set", "set/Validation Set", "set/test-data"), 1),
        (("seg_train/seg_train", "seg_val/images", "seg_test/seg_test"), 0),
    ],
)
def test_the_folders_are_the_split(folders, part, tmp_path):
    train, validation, test = (folder.split("/")[part] for folder in folders)
    found = roles(load(lay_out(tmp_path / "c", *folders)), tmp_path, part)
    assert found == {(train, "train"): 10, (validation, "validation"): 4, (test, "test"): 4}


def test_a_missing_set_comes_out_of_the_training_folder(tmp_path):
    found = roles(load(lay_out(tmp_path / "a", "train_set", "test_set"), split__val=1), tmp_path)
    assert found == {("train_set", "train"): 8, ("train_set", "validation"): 2, ("test_set", "test"): 4}
    root = lay_out(tmp_path / "b", "train", "val")
    wanted = {("train", "train"): 8, ("train", "test"): 2, ("val", "validation"): 4}
    assert roles(load(root, split__train=0.8), tmp_path) == wanted
    for unlabelled in ("test/0.png", "test/unknown/0.png"):
        path = save(root / unlabelled, noise(0))
        assert roles(load(root, split__train=0.8), tmp_path) == wanted
        path.unlink()


def test_other_folders_are_left_out_and_named(tmp_path, caplog):
    root = lay_out(tmp_path / "c", "train", "valid", "test", "extra")
    other = class_folders(tmp_path / "other", ["town"], 3, seed=9)
    found = roles(load(root, data__test_labels=str(other)), tmp_path, 1)
    assert found == {("train", "train"): 10, ("valid", "validation"): 4, ("town", "test"): 3}
    assert "8 images are left out of the split, in extra/field" in caplog.text
    load(root / "train", data__test_labels=str(root / "test"))
    assert f"{root / 'valid'} is not used" in caplog.text


def test_splits_inside_the_class_folders(tmp_path):
    for seed, name in enumerate(("field", "town")):
        class_folders(tmp_path / "c" / name, ("train", "test"), 3, seed)
    found = roles(load(tmp_path / "c", split__val=0), tmp_path, 1)
    assert found == {("train", "train"): 6, ("test", "test"): 6}


def test_a_class_may_be_called_train_but_splits_are_no_classes(tmp_path):
    for names in (("bus", "test", "train"), ("freight_train", "passenger_train")):
        assert load(class_folders(tmp_path / names[0], names)).task.spec.classes.names == names
    with pytest.raises(UserError, match="splits and not classes"):
        load(class_folders(tmp_path / "flat", ("train_set", "test_set")))


@pytest.mark.parametrize("pooled", [True, False])
def test_a_run_goes_on_with_the_split_that_it_began_with(pooled, tmp_path):
    settings, folder = config(lay_out(tmp_path / "c", "train_set", "test_set")), RunFolder(tmp_path / "run")
    began = load_chips(settings, pooled)
    assert began.task.spec.classes.names == (("test_set", "train_set") if pooled else ("field", "town"))
    folder.begin(settings, began.fingerprints, 10, [])
    (folder.path / "run_0/model").mkdir(parents=True)
    for again in (folder, RunFolder(folder.path / "run_1")):
        problem = experiment.as_begun(load_chips(settings), again, Devices())
        assert problem.fingerprints == began.fingerprints
        assert split_of(problem, tmp_path) == split_of(began, tmp_path)
