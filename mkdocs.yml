site_name: eivreg
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - tables.css
nav:
  - Tutorial: index.md
  - which-method.md
  - formulas.md
  - methods.md
  - known-errors.md
  - panels.md
  - model-made.md
  - comparing-methods.md
  - error-bars.md
  - glm.md
  - survival.md
  - curves.md
  - checks.md
  - inference.md
  - coverage.md
  - prediction.md
  - reporting.md
  - storing.md
  - simulation.md
  - coming-from.md
  - peers.md
  - replication.md
  - speed.md
  - limits.md
  - dask.md
  - api.md
  - development.md
validation:
  omitted_files: warn
  anchors: warn
