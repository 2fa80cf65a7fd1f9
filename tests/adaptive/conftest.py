import pytest

from ptypy_lorepie import simulate
from ptypy_lorepie.metrics.area import regridded, scanned_area
from ptypy_lorepie.metrics.comparison import Judge
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver.adaptive.method import Adaptive

SMALL = {"scan_shape": (32, 32), "every": 3, "frame_size": 64, "rotation": "20deg"}


class Case:
    """A simulated scan, prepared with the settings in `told`."""

    def __init__(self, told=(), **options):
        self.truth = simulate(**SMALL | options)
        self.settings = Settings.from_user(**self.truth.settings | dict(told))
        self.experiment = ready = prepare(self.truth.frames, self.settings)
        self.area = scanned_area(ready.centres_px, ready.object_shape)
        reference = regridded(self.truth, ready.origin, ready.pixel_size, ready.object_shape)
        self.judge = Judge(reference, self.area)

    def run(self, method=None, scan=None, sweeps=range(100), workers=1, finish=True):
        method, scan = method or Adaptive(), scan or self.experiment.start()
        pool = WorkerPool(workers=workers)
        for index in sweeps:
            if not method.finished:
                method.sweep([scan], pool, index)
        if finish:
            method.finish([scan], pool)
        return scan

    def psnr(self, obj):
        return self.judge.score(*self.judge.align(obj[0])).unscaled_psnr_db


@pytest.fixture(scope="session")
def case():
    return Case


@pytest.fixture(scope="session")
def particles():
    return Case(fluence="100e/A2")
