"""LoRePIE in Ptypy, on many ranks:  mpiexec -n 8 python cluster.py scan.h5 [out.ptyr]

Every rank runs this script, reads its share of the frames and sweeps it. The geometry is that of
the rotavirus scan in the tutorial. Put in your own; cluster.slurm submits the job.

On SIGUSR1, SIGTERM or SIGHUP the ranks finish their sweep, save OUT_sweep_N.ptyr and stop. --resume
starts from the probe and object in the latest such file, and does the remaining sweeps.
"""

import argparse
import glob
import os
import signal
import sys
from pathlib import Path

from ptypy.core import Ptycho
from ptypy.utils import Param, parallel

import ptypy_lorepie

SWEEPS = 50
SIGNALS = signal.SIGUSR1, signal.SIGTERM, signal.SIGHUP

notices = []
for each in SIGNALS:
    if each != signal.SIGHUP or signal.getsignal(each) != signal.SIG_IGN:  # As under nohup.
        signal.signal(each, lambda number, frame: notices.append(number))

parser = argparse.ArgumentParser(description="LoRePIE in Ptypy, on many MPI ranks.")
parser.add_argument("data")
parser.add_argument("output", nargs="?", default="out.ptyr")
parser.add_argument("--resume", action="store_true")
parser.add_argument("--overwrite", action="store_true")
args = parser.parse_args()

if Path(args.output).exists() and not args.overwrite:
    sys.exit(f"{args.output} exists. Add --overwrite to replace it, or name another.")
prefix = f"{Path(args.output).with_suffix('')}_sweep_"
saved = sorted(glob.glob(f"{glob.escape(prefix)}{'[0-9]' * 4}.ptyr"))  # noqa: PTH207
if saved and not args.resume:
    sys.exit(f"{saved[-1]} holds an unfinished run. Add --resume, or remove it.")
start = saved[-1] if saved else None
done = int(Path(start).stem[-4:]) if start else 0

p = Param(verbose_level="interactive")
p.io = Param(rfile=args.output)
# Dumps go to dumps/. After a crash, pass the last one to electron_scan as probe and object.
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
    probe=start,
    object=start,
)

p.engines = Param()
p.engines.engine00 = Param(name="LoRePIE", numiter=SWEEPS - done, random_seed=0)
p.engines.engine00.update(object_step="auto", probe_step="auto")
# Merges in each sweep: more follow the serial result more closely, fewer send less. None chooses.
p.engines.engine00.merges = None

ptycho = Ptycho(p, level=4)
engine = ptycho.engines["engine00"]
sweep = engine.iterate
stopped_by = 0


def sweep_or_stop():
    global stopped_by
    sweep()
    # An engine may settle before its last sweep. It is then done, and must not be requeued.
    if not engine.finished:
        # A signal reaches the ranks at different times, and all must stop after the same sweep.
        stopped_by = int(parallel.MPImax(notices[:1] or [0]))
    if stopped_by:
        engine.finished = True
        ptycho.paths.recon = f"{prefix}{done + engine.curiter:04d}.ptyr"


engine.iterate = sweep_or_stop
ptycho.run()
# As Python ends it drops its handlers, and a late notice would pass for the reason.
for each in SIGNALS:
    signal.signal(each, signal.SIG_IGN)
ptycho.finalize()
if parallel.master and not stopped_by:
    for file in saved:
        Path(file).unlink()
try:
    if parallel.master and stopped_by:
        print(f"Stopped and saved {ptycho.paths.recon}. Add --resume to continue.")
    sys.stdout.flush()
    sys.stderr.flush()
except OSError:
    # The log has closed. Python would make that the status, by which the job is requeued.
    for stream in (sys.stdout, sys.stderr):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
sys.exit(stopped_by and 128 + stopped_by)
