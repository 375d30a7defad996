site_name: worldviews
site_description: One model, four world views of discrete-event simulation, identical trajectories
strict: true
use_directory_urls: false  # so that the pages also open from a folder
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /files/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search:
      separator: '[\s\-_.,:=()\[\]"`/]+'  # finds a key within a path
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            preload_modules: [simpy]  # for Interrupt
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: true
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            line_length: 80

nav:
  - index.md
  - tutorial.md
  - Guides:
      - guides/teach-the-world-views.md
      - guides/model-a-real-system.md
      - guides/answer-a-question.md
      - guides/bring-your-simpy-model.md
      - guides/write-a-model-by-hand.md
      - guides/test-your-simulator.md
      - guides/study-kernels.md
  - Reference:
      - glossary.md
      - commands.md
      - api.md
      - Models: [model-format.md, rules.md, data-files.md, generators.md, gallery.md]
      - Results: [statistics.md, experiments.md, theory.md, workers.md, views.md]
      - Kernels: [world-views.md, speed.md, kernel-protocol.md]
      - Checking: [comparing.md, auditing.md, fuzzing.md, golden-files.md, other-simulators.md]
      - Models in Python: [programs.md, engines.md, event-graphs.md]
