site_name: gym-resetting
site_description: Resetting for reinforcement learning.
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start here: index.md
  - Tutorial: tutorial.md
  - Recipes: recipes.md
  - Guides:
      - Hard tasks, with backtrack: backtrack.md
      - Routes: routes.md
      - Choosing a protocol: protocols.md
      - Wrappers: wrappers.md
      - Other people's envs: other-envs.md
      - Snapshots: snapshots.md
      - Stable-Baselines3: sb3.md
      - Sweeps: sweeps.md
      - Analysis: analysis.md
      - The paper's envs: envs.md
  - Results:
      - Backtrack: backtrack-results.md
      - Tabular: tabular-results.md
      - MountainCar: mountaincar-results.md
      - Speed: benchmarks.md
  - API: api.md
  - Map of the code: contributing.md
  - Changelog: changelog.md
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
