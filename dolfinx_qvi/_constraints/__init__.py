"""What users may ask of an unknown: the protocols, and then a file for each kind."""
