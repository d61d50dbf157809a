site_name: mdjax
site_description: Phase-type and other matrix distributions on JAX

theme:
  name: material
  font: false

nav:
  - index.md
  - Guides:
      - autofit.md
      - distributions.md
      - multivariate.md
      - fitting.md
      - search.md
      - groups.md
      - regression.md
      - counts.md
      - intervals.md
      - numpyro.md
      - custom.md
      - approximation.md
      - plots.md
      - saving.md
      - scale.md
      - gpu.md
  - accuracy.md
  - performance.md
  - from-r.md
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
