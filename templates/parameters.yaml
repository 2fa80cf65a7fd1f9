# LoRePIE in Ptypy, with no script:  lorepie ptypy parameters.yaml
# On many ranks:                     mpiexec -n 8 lorepie ptypy parameters.yaml
#
# The geometry is that of the rotavirus scan in the tutorial. Put in your own. What you leave out is
# taken from the file or measured. Paths start from the folder in which you run the command.

base_file: null # Or a result of an earlier Ptypy run, whose parameters these then amend.
parameter_tree:
  verbose_level: interactive
  io:
    rfile: out.ptyr # -o FOLDER takes its place. To replace a result, add --overwrite.
    autosave: { active: false }
    autoplot: { active: false }
    interaction: { active: false }
  scans:
    scan:
      name: BlockGradFull # DM and RAAR need BlockFull.
      # With no `illumination` here, the start probe follows from the settings.
      data:
        name: LoRePIELoader
        file: scan.h5
        settings: # The keywords of ptypy_lorepie.electron_scan.
          energy: 300keV
          semiangle: 1.03mrad
          step: 3.125nm
          detector_pixel: 16.54urad
          defocus: 13.3um
          rotation: -120.5deg
          transpose: true
          every: 3
          bin: 2
  engines:
    engine00:
      name: AdaptiveLoRePIE # Or LoRePIE, the paper's algorithm.
      random_seed: 0
