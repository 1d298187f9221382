site_name: eivreg
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - tables.css
nav:
  - Start here:
      - Tutorial: index.md
      - which-method.md
      - formulas.md
      - peers.md
  - By kind of data:
      - methods.md
      - known-errors.md
      - panels.md
      - model-made.md
      - comparing-methods.md
      - error-bars.md
      - curves.md
      - glm.md
      - survival.md
  - Results:
      - checks.md
      - inference.md
      - coverage.md
      - prediction.md
      - reporting.md
      - storing.md
      - simulation.md
  - Reference:
      - api.md
      - combinations.md
      - replication.md
      - speed.md
      - limits.md
      - dask.md
      - development.md
validation:
  omitted_files: warn
  anchors: warn
