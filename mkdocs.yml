# The manual as a site: `mkdocs serve`, or `mkdocs build --strict`. It loads nothing from elsewhere.
site_name: ptypy-lorepie
site_description: Low-dose ptychography with LoRePIE

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight

extra_css:
  - site.css

plugins:
  - search

hooks:
  - tools/mathml.py

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Learn:
      - Start here: index.md
      - Tutorial: tutorial.md
      - My image looks wrong: troubleshooting.md
  - Guides:
      - A thick crystal: guide-thick.md
      - A Ptypy script: guide-ptypy.md
      - A night of scans: guide-batch.md
      - A cluster: guide-cluster.md
      - Figures and methods: figures.md
  - Reference:
      - The command: command.md
      - The batch: batch.md
      - Flags: flags.md
      - Python: python.md
      - Ptypy engines: ptypy.md
      - Input formats: formats.md
      - Scans and frames: data.md
      - Output files: files.md
  - Methods:
      - The adaptive method: adaptive.md
      - The unfiltered phase: evidence.md
      - LoRePIE and ePIE: method.md
      - Measuring the geometry: calibration.md
      - Finding the experiment: survey.md
      - The self-check: validation.md
      - The detector: detector.md
      - The probe: probe.md
      - Thick specimens: thick.md
      - Near field: near-field.md
      - Down-sampling study: study.md
      - Simulation: simulation.md
      - Performance: performance.md
  - Results:
      - Measured results: results.md
      - The paper's claims: paper-claims.md
  - Project:
      - Upgrading: upgrading.md
      - Development: development.md
      - Licences: licences.md
