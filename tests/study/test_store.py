"""The names under which a study files its inputs."""

import numpy as np

from ptypy_lorepie.study.store import Store


def test_inputs_keep_their_name_through_rounding_alone(tmp_path):
    centres = np.random.default_rng(0).uniform(16, 200, (500, 2))
    store = Store(tmp_path / "study")
    name = store.name_of("frames", centres, 3e-6)
    assert not store.folder.exists()
    store.create()
    again = Store(store.folder).name_of
    assert again("frames", centres.astype(np.float32), 3e-6 * (1 + 1e-7)) == name
    assert again("other frames", centres, 3e-6) != name
    assert again("frames", centres, 3.001e-6) != name
    assert again("frames", centres[1:], 3e-6) != name
    centres[7, 0] += 0.01
    assert again("frames", centres, 3e-6) != name
