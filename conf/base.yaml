# Shared by all commands. They make their own folders and print their own output.
defaults:
  - override /hydra/hydra_logging: none
  - override /hydra/job_logging: none

hydra:
  run: {dir: .}
  sweep: {subdir: "${hydra.job.num}"}
  output_subdir: null
  job: {chdir: false}
  help:
    template: |
      ${hydra.help.header}
      == Choices (group=option) ==
      $APP_CONFIG_GROUPS
      == Settings (key=value) ==
      $CONFIG
      ${hydra.help.footer}
    footer: |
      Exit codes: 0 success, 2 bad input, 3 refuted, unknown, failed in simulation or not explained.
      Add -m to sweep, as in -m seed=0,1. `python -m frtcbf.${hydra.job.config_name} ...` does the same.
      The manual is under docs/.
