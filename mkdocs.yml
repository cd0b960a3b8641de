site_name: odl-tvmar
theme: readthedocs
nav:
  - Getting started: index.md
  - Metal in a patient's images: images.md
  - Gallery: gallery.md
  - The trained models: model-card.md
  - Metal in a scan: metal.md
  - Theory: theory.md
  - Conventions: conventions.md
  - Models and solvers: solvers.md
  - File formats: formats.md
  - Examining a scan: examining.md
  - 3-D scans: cone.md
  - Helical scans: helical.md
  - Command line: command-line.md
  - Volumes: volumes.md
  - GPU: gpu.md
  - Performance: performance.md
  - The thesis: thesis.md
  - Limits: limits.md
  - Architecture: architecture.md
  - API reference: api.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_source: false
            show_if_no_docstring: false
            merge_init_into_class: true
