# `make docs` builds the manual into build/site. A broken link or anchor fails the build.
site_name: wavehash
site_description: Finds repeating earthquakes and acoustic emissions by matched filter
site_dir: build/site
strict: true
use_directory_urls: false  # So that the pages can be read from the disk too.

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # Web fonts would come from another host.
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

hooks:
  - tools/manual/links.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false  # Config's arguments are inherited fields.
              warn_missing_types: false
            filters: ["!^_"]
            group_by_category: false
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Glossary: glossary.md
      - Coming from EQcorrscan: eqcorrscan.md
  - Your data:
      - Waveform files: inputs.md
      - Catalogues and stations: catalogues.md
      - Data centres: data-centres.md
  - Detecting:
      - Choosing a configuration: init.md
      - Templates: templates.md
      - Learning new sources: learning.md
      - Python: api.md
  - Using the detections:
      - The report: report.md
      - Analysis: analysis.md
      - Exports: exports.md
  - Real time:
      - Running the daemon: operations.md
      - The live page: live-page.md
      - Live sources: sources.md
      - Under systemd: systemd.md
      - Metrics: metrics.md
  - Reference:
      - Commands: commands.md
      - Configuration: configuration.md
      - Python reference: api-reference.md
      - File formats: formats.md
      - Upgrading from 0.1.0: upgrading.md
  - Background:
      - Method: method.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Training the encoder: training.md
      - The paper's detector: paper.md
      - The simulator: simulator.md
  - For developers:
      - Architecture: architecture.md
      - Development: development.md
