# scripts/docs.sh builds this site. scripts/site_hooks.py adds the generated pages and the equations.
site_name: torchlda
site_description: Lagrangian data assimilation in PyTorch
site_dir: build/site
use_directory_urls: false  # so that the site also opens from files
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
watch: [torchlda]

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/map.md
      - tutorials/paper.md
      - tutorials/hourly.md
      - tutorials/sweep.md
      - tutorials/network.md
  - How-to guides:
      - mapping.md
      - globe.md
      - drift.md
      - forecasts.md
      - drift-answers.md
      - figures.md
      - view.md
      - planning.md
      - updates.md
      - diagnostics.md
      - diagnostics-paths.md
      - sources.md
      - coast.md
      - tracks.md
      - instruments.md
      - background.md
      - real-tracks.md
      - methods.md
      - filters.md
      - ensembles.md
      - variational.md
      - extending.md
      - grid-models.md
      - surrogates.md
      - pytorch.md
      - compiling.md
      - sea-ice.md
      - sampling.md
      - experiments.md
      - results.md
      - metrics.md
      - scaling.md
      - contributing.md
  - Method:
      - method/flows.md
      - method/filters.md
      - method/map.md
      - method/glossary.md
      - architecture.md
      - The papers:
          - Results: papers.md
          - papers/mohamad-majda.md
          - papers/chen-fu.md
          - papers/apte.md
          - papers/maclean.md
          - papers/sea-ice.md
      - performance.md
      - limits.md
  - Reference:  # The generated pages are added to this part.
      - Overview: reference.md

theme:
  name: material
  font: false  # The theme would fetch its fonts from another host.
  icon:
    logo: material/waves
  palette:
    primary: teal
    accent: teal
  features:
    - content.code.copy
    - navigation.footer
    - navigation.prune
    - navigation.tabs
extra_css: [site.css]

hooks: [scripts/site_hooks.py]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      # Headings get the anchors that they have in the repository's own view.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            heading_level: 1
            inherited_members: true
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
