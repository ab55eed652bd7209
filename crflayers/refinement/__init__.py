"""What `crflayers refine` and `crflayers tune` do: from a user's arrays or files to refined labels."""
