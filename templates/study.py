"""The LoRePIE paper's down-sampling study, against a reference that Ptypy makes.

Edit the reference's engines as for any Ptypy run. With the paper's own there is no need for a
script: `lorepie study scan.h5 -o study ...` makes that one by itself. Runs under mpiexec too.
"""

from ptypy.core import Ptycho
from ptypy.utils import Param

import ptypy_lorepie

# A small simulated scan. For your own, replace these two lines by such as:
#   data = "scan.h5"
#   geometry = dict(energy="300keV", semiangle="1.03mrad", step="3.125nm", bin=2)
simulation = ptypy_lorepie.simulate(frame_size=32, scan_shape=(21, 21))
data, geometry = simulation.frames, simulation.settings

REFERENCE = "reference.ptyr"
REFERENCE_SWEEPS = 10  # the paper: 100
SWEEPS = 10  # the paper: 50
FACTORS = [2, 3, 4]  # the paper: 1 to 5

p = Param(verbose_level="error")
p.io = Param(rfile=REFERENCE)
p.io.autosave = Param(active=False)
p.io.autoplot = Param(active=False)
p.io.interaction = Param(active=False)

# DM needs an exit wave for every frame, which BlockFull keeps.
p.scans = Param(scan=ptypy_lorepie.electron_scan(data, model="BlockFull", **geometry))

p.engines = Param()
# With every term kept, LoRePIE is ePIE, and unlike Ptypy's EPIE it runs under MPI.
p.engines.engine00 = Param(name="LoRePIE", numiter=REFERENCE_SWEEPS, random_seed=0)
p.engines.engine00.update(keep_amplitude=1.0, keep_phase=1.0, object_step=0.01, probe_step=0.01)
p.engines.engine01 = Param(name="DM", numiter=REFERENCE_SWEEPS, alpha=0.75)
p.engines.engine01.update(object_inertia=0.001, probe_inertia=0.001)

Ptycho(p, level=5)

ptypy_lorepie.run_study(
    data, output="study", reference=REFERENCE, factors=FACTORS, iterations=SWEEPS, **geometry
)
