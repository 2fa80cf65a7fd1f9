"""LoRePIE in Ptypy, on a 4D-STEM file:  python electron_file.py scan.h5 [out.ptyr]

The geometry is that of the rotavirus scan in the tutorial. Put in your own. What you leave out is
taken from the file or measured.
"""

import argparse

from ptypy.core import Ptycho
from ptypy.utils import Param

import ptypy_lorepie

parser = argparse.ArgumentParser(description="LoRePIE in Ptypy, on a 4D-STEM file.")
parser.add_argument("data")
parser.add_argument("output", nargs="?", default="out.ptyr")
args = parser.parse_args()

p = Param(verbose_level="interactive")
p.io = Param(rfile=args.output)
p.io.autosave = Param(active=False)
p.io.autoplot = Param(active=False)
p.io.interaction = Param(active=False)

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
    every=3,
    bin=2,
)

p.engines = Param()
p.engines.engine00 = Param(name="LoRePIE", numiter=50, random_seed=0)
p.engines.engine00.update(object_step="auto", probe_step="auto")

Ptycho(p, level=5)
