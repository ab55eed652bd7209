# Each start or resumption of a run writes its own csv/version_N/metrics.csv.
csv:
  _target_: lightning.pytorch.loggers.CSVLogger
  name: csv
