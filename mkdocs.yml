site_name: voxfc
site_description: How diagnosis, age or any covariate changes functional connectivity

theme:
  name: material
  font: false  # so that the site asks nothing of another server
  features: [content.code.copy, navigation.sections, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            members_order: source
            separate_signature: true
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false
            docstring_options:
              warn_missing_types: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      # Headings get the anchors that they have where the files are read as they are.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Your own data: tutorial.md
  - Glossary: glossary.md
  - What voxfc does not do: scope.md
  - Guide:
      - Two groups: guide/two-groups.md
      - An age curve: guide/age-curve.md
      - A symptom score: guide/symptom-score.md
      - Visits: guide/visits.md
      - Families: guide/families.md
      - Task conditions: guide/task-conditions.md
      - Several sites: guide/several-sites.md
      - Replication: guide/replication.md
      - Planned tests and sizes: guide/planned-tests.md
  - What goes in: [inputs.md, atlases.md, surfaces.md, abide.md, consortia.md]
  - What comes out: [results.md, checks.md, quality.md, connectomes.md]
  - Running it: [reference.md, python.md, api.md, clusters.md, upgrading.md]
  - The evidence: [method.md, designs.md, validation.md, performance.md]
  - For contributors: [architecture.md]
