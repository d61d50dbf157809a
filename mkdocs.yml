site_name: mdjax
site_description: Phase-type and other matrix distributions on JAX

theme:
  name: material
  font: false

nav:
  - index.md
  - Fit:
      - autofit.md
      - fitting.md
      - regression.md
      - survival.md
      - counts.md
      - multivariate.md
      - groups.md
      - numpyro.md
  - Check and keep:
      - plots.md
      - intervals.md
      - saving.md
  - Compute:
      - distributions.md
      - losses.md
      - queues.md
      - approximation.md
      - custom.md
  - Look up:
      - models.md
      - from-r.md
      - search.md
      - compilation.md
      - scale.md
      - gpu.md
      - accuracy.md
      - performance.md
      - architecture.md
      - reference.md

validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
