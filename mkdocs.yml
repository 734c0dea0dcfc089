site_name: ccray
site_dir: build/site
use_directory_urls: false  # so that the site opens from a folder, with no server
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__/
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
extra_css: [tables.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/typed]  # the installed tree, which `make docs` builds
          options:
            allow_inspection: false
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warnings: false}
nav:
  - index.md
  - Learn: [tutorial.md, your-model.md, examples.md]
  - Your model: [variables.md, constraints.md, terms.md, fields.md, inexact-models.md, simulators.md]
  - Running: [clusters.md, results.md, run-folder.md, command-line.md]
  - Reference: [interface.md, reference.md, methods.md]
  - Research: [comparing.md, benchmarks.md, papers.md, architecture.md]
