site_name: gym-resetting
site_description: Resetting for reinforcement learning.
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start here: index.md
  - Resetting:
      - The envs: envs.md
      - Wrappers: wrappers.md
      - Choosing a protocol: protocols.md
      - The tabular learner: tabular.md
      - Stable-Baselines3: sb3.md
      - Analysis: analysis.md
      - Sweeps: sweeps.md
      - Figures: figures.md
      - Other people's envs: other-envs.md
  - Hard tasks:
      - Backtrack: backtrack.md
      - Tutorial: tutorial.md
      - Recipes: recipes.md
      - Routes: routes.md
      - Snapshots: snapshots.md
      - Your own search or curriculum: extending.md
  - Results:
      - Tabular: tabular-results.md
      - MountainCar: mountaincar-results.md
      - Beyond the paper: further-results.md
      - Backtrack: backtrack-results.md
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
            # The second hides what a Simulator has for our own searches alone.
            filters: ["!^_[^_]", "!^(fill|route_bytes|steps_wanted|work|room_for|features)$"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
