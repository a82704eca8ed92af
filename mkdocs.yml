# `make docs` gathers the pages into docs_dir, and then builds them.
site_name: dsse-opt
docs_dir: build/manual-source
site_dir: build/manual
use_directory_urls: false  # so that the pages also open from a folder

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            inherited_members: true
            separate_signature: true
            docstring_section_style: list

nav:
  - README.md
  - Tutorials:
      - For the engineer: docs/tutorial_engineer.md
      - For the researcher: docs/tutorial_researcher.md
  - How to:
      - Read a network: docs/networks.md
      - Read an OpenDSS model: docs/opendss.md
      - Read meter exports: docs/exports.md
      - Write a table of readings: docs/readings.md
      - Calibrate: docs/calibration.md
      - Estimate: docs/estimating.md
      - Judge an estimate: docs/trust.md
      - Estimate a series: docs/series.md
      - Get answers over time: docs/answers.md
      - Follow a network that changes: docs/events.md
      - Run every day: docs/daily.md
      - Extend the model: docs/extending.md
      - Run a study: cases/README.md
  - Concepts:
      - The main ideas: docs/concepts.md
      - formulations/README.md
      - criteria/README.md
      - docs/error_model.md
      - docs/methods.md
  - Reference:
      - docs/glossary.md
      - docs/api.md
      - docs/reference.md
      - docs/papers.md
      - docs/performance.md
      - docs/architecture.md
