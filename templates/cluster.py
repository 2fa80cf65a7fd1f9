"""LoRePIE in Ptypy, on many ranks:  mpiexec -n 8 python cluster.py scan.h5 [out.ptyr]

Every rank runs this script, reads its share of the frames and sweeps it. The geometry is that of
the rotavirus scan in the README. Put in your own; cluster.slurm submits the job.
"""

import argparse

from ptypy.core import Ptycho
from ptypy.utils import Param

import ptypy_lorepie

parser = argparse.ArgumentParser(description="LoRePIE in Ptypy, on many MPI ranks.")
parser.add_argument("data")
parser.add_argument("output", nargs="?", default="out.ptyr")
args = parser.parse_args()

p = Param(verbose_level="interactive")
p.io = Param(rfile=args.output)
# Dumps go to dumps/. After a time limit, pass the last one to electron_scan as probe and object.
p.io.autosave = Param(active=True, interval=10)
p.io.autoplot = Param(active=False)
p.io.interaction = Param(active=False)

# The default model keeps one exit wave a rank, not one a frame.
p.scans = Param()
p.scans.scan = ptypy_lorepie.electron_scan(
    args.data,
    energy="300keV",
    semiangle="1.03mrad",
    step="3.125nm",
    detector_pixel="16.54urad",
    defocus="13.3um",
    rotation="-120.5deg",
    transpose=True,
    bin=2,
)

p.engines = Param()
p.engines.engine00 = Param(name="LoRePIE", numiter=50, random_seed=0)
p.engines.engine00.update(object_step="auto", probe_step="auto")
# Merges in each sweep: more follow the serial result more closely, fewer send less. None chooses.
p.engines.engine00.merges = None

Ptycho(p, level=5)
