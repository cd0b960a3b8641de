site_name: odl-tvmar
theme: readthedocs
extra_css: [course.css]
nav:
  - Tutorials:
      - Getting started: index.md
      - The course: course
      - Gallery: gallery.md
  - How to:
      - Metal in a patient's images: images.md
      - Look at a volume: viewer.md
      - Metal in a scan: metal.md
      - Examine a scan: examining.md
      - Align a scan: alignment.md
      - 3-D scans: cone.md
      - Helical scans: helical.md
      - Volumes: volumes.md
      - Models and solvers: solvers.md
      - PyTorch: pytorch.md
  - Reference:
      - Command line: command-line.md
      - File formats: formats.md
      - Conventions: conventions.md
      - Theory: theory.md
      - The trained models: model-card.md
      - Performance: performance.md
      - Limits: limits.md
      - GPU: gpu.md
      - The thesis: thesis.md
      - Architecture: architecture.md
      - API: api.md
exclude_docs: course.py
not_in_nav: course/mg_execution_times.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - gallery:
      conf_script: docs/course.py
      examples_dirs: examples
      gallery_dirs: docs/course
      filename_pattern: '\d+_'
      ignore_pattern: '(^|/)[a-z]\w*\.py'
      abort_on_example_error: true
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
