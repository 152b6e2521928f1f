"""One reader for each format of mesh or mould. None of them knows of MPI."""
