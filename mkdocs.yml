site_name: atlas
site_description: Build spatio-temporal brain atlases from MRI scans and their ages
strict: true

# The site must open from a disk without a network. So links name files, and there is no
# syntax highlighting, which this theme would load from another server.
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Start:
      - start/install.md
      - start/fetal-atlas.md
      - start/neonatal-atlas.md
      - start/new-scans.md
      - start/group-study.md
      - start/label-an-atlas.md
      - start/notebook.md
  - How-to guides:
      - how-to/prepare-your-scans.md
      - how-to/check-a-build.md
      - how-to/use-an-atlas.md
      - how-to/import-and-label.md
      - how-to/carry-data.md
      - how-to/choose-the-space.md
      - how-to/publish.md
      - how-to/pair.md
      - how-to/series.md
      - how-to/clusters.md
      - how-to/troubleshooting.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/python.md
      - reference/recipe.md
      - reference/inputs.md
      - reference/outputs.md
      - reference/release.md
      - reference/quality-measures.md
      - reference/conventions.md
      - reference/systems.md
  - Explanation:
      - explanation/method.md
      - explanation/repairs.md
      - explanation/doubts.md
      - explanation/scores.md
      - explanation/gpu.md
      - explanation/results.md
      - explanation/reliability.md
      - explanation/papers.md
  - Project:
      - changelog.md
      - contributing.md
