site_name: daskinterp
use_directory_urls: false  # so that the pages also open from a disk
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host
hooks: [docs/site/hooks.py]
watch: [README.md, CONTRIBUTING.md, daskinterp]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [site/code.css, site/style.css]

nav:
  - Home: index.md
  - Sensors: sensors.md
  - Pictures: pictures.md
  - Python: python.md
  - Tables: tables.md
  - Inputs: inputs.md
  - Matching: matching.md
  - Pipelines: pipelines.md
  - Clusters: clusters.md
  - Report: report.md
  - Terms: terms.md
  - Method: method.md
  - Accuracy: accuracy.md
  - Performance: performance.md
  - API: api.md
  - Formats: formats.md
  - Glossary: glossary.md
  - Architecture: architecture.md
  - Contributing: contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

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
            docstring_style: null
            extensions: [docs/site/docstrings.py]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
