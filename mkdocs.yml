site_name: stanbdctm
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - index.md
  - Tutorials: [idea.md, tutorial-counts.md, tutorial-ordinal.md, tutorial-rates.md, tutorial-trial.md, tutorial-r.md, choosing.md]
  - Tasks: [how-to.md, checking.md, further-models.md, surveys.md, auto.md, priors.md, export.md]
  - Reference: [formulas.md, plots.md, command.md, files.md, engines.md, api.md]
  - How it works: [model.md, program.md, evidence.md, speed.md, architecture.md]
