site_name: torchsecf
site_description: Precise posterior expectations from MCMC draws and their scores
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start:
      - Overview: index.md
      - The summary table: summary.md
      - Choosing a method: methods.md
      - Coming from ZVCV: zvcv.md
  - How-to:
      - Pyro: pyro.md
      - NumPyro, Stan, PyMC and others: other-samplers.md
      - Refining a run: refine.md
      - Quantiles and probabilities: quantiles.md
      - Model evidence: evidence.md
      - Plots: plots.md
      - Training loops: training.md
      - Scale and devices: scale.md
      - Kernels and bases: kernels.md
      - Penalties and AutoZV: penalties.md
      - Discrepancy and thinning: thinning.md
  - Explanation:
      - The idea: idea.md
      - The default method: default.md
      - Error bars: error-bars.md
      - The score check: score-check.md
      - The mathematics: mathematics.md
      - Architecture: architecture.md
  - Reference:
      - API: api.md
      - Inputs, options and results: options.md
      - MALA and ULA: samplers.md
      - Warnings and errors: errors.md
      - Saving and compatibility: saving.md
      - Benchmarks: benchmarks.md
      - The paper, reproduced: paper.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_", "!^(extra_repr|forward)$"]
validation:
  omitted_files: warn
  anchors: warn
