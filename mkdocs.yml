site_name: lecao
strict: true
use_directory_urls: false  # so that the site also opens from a folder
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/outside_files.py]
exclude_docs: "*.py"
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.docs_cache]
          options:
            show_root_heading: true
            show_source: false
            show_attribute_values: false
            show_if_no_docstring: true
            show_signature_annotations: true
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            filters: ["!^_", "!^model_config$"]
nav:
  - index.md
  - Using it:
      - first-loop.md
      - bench-file.md
      - command-line.md
      - python.md
      - notebooks.md
      - frames.md
      - files.md
      - calibration.md
      - real-sensors.md
      - mirrors.md
      - operating.md
      - protocol.md
      - plugins.md
      - simulator.md
      - schemes.md
      - restoration.md
      - studies.md
      - platforms.md
  - How it works:
      - method.md
      - loop.md
      - speed.md
      - performance.md
      - study-results.md
      - architecture.md
      - words.md
      - extending.md
  - Reference:
      - reference/wfs.md
      - reference/offline.md
      - reference/sim.md
      - reference/hil.md
      - reference/adapters.md
