"""LoRePIE in Ptypy, on a simulated low-dose scan. Needs no data; writes simulated.ptyr."""

from ptypy.core import Ptycho
from ptypy.utils import Param

import ptypy_lorepie

# Virus-like particles with the paper's optics, at every third position: 56% overlap.
simulation = ptypy_lorepie.simulate(scan_shape=(48, 48), frame_size=64, every=3)

p = Param(verbose_level="interactive")
p.io = Param(rfile="simulated.ptyr")
p.io.autosave = Param(active=False)
p.io.autoplot = Param(active=False)
p.io.interaction = Param(active=False)

p.scans = Param(scan=ptypy_lorepie.electron_scan(simulation.frames, **simulation.settings))

p.engines = Param()
p.engines.engine00 = Param(name="LoRePIE", numiter=50, random_seed=0)
p.engines.engine00.update(object_step="auto", probe_step="auto")

Ptycho(p, level=5)

scores = ptypy_lorepie.metrics.compare(simulation, ptypy_lorepie.load_result("simulated.ptyr"))
print(f"Correlation with the true phase: {scores.correlation:.2f}")
