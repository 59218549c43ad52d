site_name: feeder-cosim
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open from disk
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/site/hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false

markdown_extensions:
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }  # as GitHub
  - pymdownx.highlight:
      extend_pygments_lang: [{ name: console, lang: bash }]  # commands, written with no prompt
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: { which: generic }

extra_javascript:
  - site/mathjax.js
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-mml-chtml.js

nav:
  - Home: index.md
  - Tutorial:
      - tutorial.md
      - examples.md
  - How-to:
      - Describe a study:
          - feeders.md
          - opendss.md
          - gridlabd.md
          - profiles.md
          - devices.md
          - fleets.md
          - inverters.md
          - tariffs.md
      - Control the feeder:
          - operation.md
          - taps.md
          - forecasts.md
          - sensors.md
      - Run and examine:
          - long-studies.md
          - sweeps.md
          - reports.md
          - validation.md
      - Connect other programs:
          - federation.md
          - transmission.md
          - outside.md
          - hardware.md
  - Reference:
      - scenario.md
      - objectives.md
      - runs.md
      - studies.md
      - api.md
      - glossary.md
      - architecture.md
      - public-data.md
  - Methods:
      - reduced.md
      - relaxed.md
      - bound.md
      - balanced.md
      - balanced-results.md
      - benchmarks.md
