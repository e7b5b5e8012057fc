site_name: torchdiva
site_description: Blind extraction of moving talkers, as a differentiable PyTorch layer
use_directory_urls: false  # So that the built site also opens from disk.

nav:
  - Home: index.md
  - tutorial.md
  - Cleaning audio:
      - command-line.md
      - corpus.md
      - conversations.md
      - finetuning.md
      - steering.md
      - streaming.md
      - echo.md
  - Building models:
      - layer.md
      - recognition.md
      - training.md
      - gpu.md
      - toolkits.md
      - export.md
      - guarantees.md
  - The method:
      - results.md
      - models.md
      - algorithm.md
      - paper.md
  - reference.md
  - glossary.md
  - Contributing:
      - contributing.md
      - ablations.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, torchdiva]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/hooks.py:ShowEveryMethod]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
