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
  - Start: [tutorial-counts.md, tutorial-ordinal.md, how-to.md]
  - Models: [formulas.md, further-models.md, surveys.md, auto.md, model.md, priors.md]
  - Results: [checking.md, plots.md]
  - Stan: [program.md, engines.md, export.md]
  - Files: [command.md, files.md, saving.md, limits.md]
  - About: [evidence.md, speed.md, comparison.md, architecture.md]
  - api.md
