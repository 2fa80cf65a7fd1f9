"""LoRePIE, then Ptypy's maximum-likelihood engine. Needs no data; writes chained_ml.ptyr.

ML has no prior: it restores fine detail where the dose allows, and fits noise where it does not.
"""

from ptypy.core import Ptycho
from ptypy.utils import Param

import ptypy_lorepie

# For a scan of your own, give electron_scan its file and geometry, as electron_file.py does.
simulation = ptypy_lorepie.simulate(scan_shape=(36, 36), frame_size=64, every=3, fluence="2000e/A2")

p = Param(verbose_level="interactive")
p.io = Param(rfile="chained_ml.ptyr")
p.io.autosave = Param(active=False)
p.io.autoplot = Param(active=False)
p.io.interaction = Param(active=False)

p.scans = Param(scan=ptypy_lorepie.electron_scan(simulation.frames, **simulation.settings))

p.engines = Param()
p.engines.engine00 = Param(name="LoRePIE", numiter=30, random_seed=0)
p.engines.engine00.update(object_step="auto", probe_step="auto")
p.engines.engine01 = Param(name="ML", numiter=15, ML_type="Gaussian", probe_support=None)

Ptycho(p, level=5)

scores = ptypy_lorepie.metrics.compare(simulation, ptypy_lorepie.load_result("chained_ml.ptyr"))
print(f"Correlation with the true phase: {scores.correlation:.2f}")
