site_name: latentpop
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site also opens from the disk
exclude_docs: "*.py"
hooks: [docs/hooks.py]
extra_css: [style.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - attr_list
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              {warnings: false, returns_multiple_items: false, returns_named_value: false}
            extensions: [docs/docstrings.py]
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - latentpop: index.md
      - idea.md
  - Guides:
      - first-report.md
      - results.md
      - uncertainty.md
      - circuits.md
      - conditions.md
      - comparing.md
      - predicting.md
      - perturbations.md
      - validation.md
      - troubleshooting.md
      - clusters.md
  - Tutorials:
      - tutorials/first-fit.md
      - tutorials/neurons-and-populations.md
      - tutorials/rat-cortex.md
      - tutorials/bursting-culture.md
      - tutorials/drug-study.md
      - tutorials/heterogeneity-and-uncertainty.md
      - tutorials/planning-an-experiment.md
      - tutorials/predicting-an-experiment.md
      - tutorials/predicting-a-perturbation.md
      - tutorials/network-families.md
  - Background:
      - methods.md
      - benchmarks.md
      - limits.md
      - published-method.md
      - glossary.md
      - citing.md
  - Reference:
      - formats.md
      - fitting.md
      - model.md
      - Example files: examples.md
      - simulation.md
      - families.md
      - Four more families: families-mean-field.md
      - command-line.md
      - api.md
      - changes.md
  - Development:
      - contributing.md
      - architecture.md
